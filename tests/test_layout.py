"""The source stays readable: short listings, and one value for each name."""

import ast
from collections import Counter, defaultdict
from importlib import import_module
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rppg_torch"


def test_no_folder_holds_more_than_a_dozen_files():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    assert len(counts) > 20
    assert [folder for folder, count in counts.items() if count > 12] == []


def test_a_constant_of_the_estimator_or_the_vital_signs_has_one_value():
    folders = (PACKAGE / "functional/estimator", PACKAGE / "functional/vitals", PACKAGE / "_core")
    values = defaultdict(set)
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        module = import_module(name.removesuffix(".__init__"))
        for node in ast.walk(ast.parse(path.read_text())):
            is_constant = isinstance(node, ast.Name) and node.id.isupper()
            if is_constant and node.id != "ARTEFACT":  # each cause has its own
                values[node.id].add(repr(getattr(module, node.id)))
    assert values["CLOCK_FPS"] == {"30.0"}
    assert {name: found for name, found in values.items() if len(found) > 1} == {}
