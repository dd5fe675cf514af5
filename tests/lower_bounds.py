"""Print pip constraints that pin each dependency to its lower bound, for `make lower-bounds`."""

import re
import tomllib
from pathlib import Path

TOOLS = ("test", "dev")


def pins():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in TOOLS]
    for requirement in (each for own in (project["dependencies"], *extras) for each in own):
        name, version = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
        yield f"{name}=={version}"


if __name__ == "__main__":
    print(*pins(), sep="\n")
