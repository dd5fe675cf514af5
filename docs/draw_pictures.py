"""Draw the manual's pictures, by running the tutorial's own code: python docs/draw_pictures.py"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile(code, "tutorial.md", "exec"), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "pictures")
