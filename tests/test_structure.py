"""What docs/architecture.md says of the layout."""

import ast
import re
from collections import Counter

from tests.networks import ROOT

PACKAGE = ROOT / "bjt_sql"
FILES = {file: ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}
LAYERS = """errors resources sql user_sql model planner engines algebra io catalog relational
display inference tasks network cli""".split()
# Each implements an interface, or a part of one, for its own folder.
PARALLEL = {"backend", "engine", "session", "destinations", "export", "Session"}


def imports(file):
    for node in ast.walk(FILES[file]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bjt_sql"):
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)


def test_imports_run_one_way():
    for file in FILES.keys() - set(PACKAGE.glob("__*__.py")):
        layer = LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name, *_ in imports(file):
            assert LAYERS.index(name) <= layer, f"{file} imports {name}"


def test_only_the_network_knows_the_packed_form():
    outside = [file for file in FILES if "packed" not in file.relative_to(PACKAGE).parts]
    users = [file.name for file in outside if any("packed" in name for name in imports(file))]
    assert users == ["network.py"]


def test_no_two_modules_or_classes_share_a_name():
    names = Counter(file.stem for file in FILES if not file.stem.startswith("__"))
    for tree in FILES.values():
        names.update(node.name for node in tree.body if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == PARALLEL


def test_the_command_line_uses_no_private_attribute():
    for file in (PACKAGE / "cli").glob("*.py"):
        assert not re.findall(r"\b(?!self\b)\w+\)?\._[a-z]\w*", file.read_text()), file


def test_the_docs_cite_only_files_that_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path in re.findall(r"`([\w/]+(?:\.py|/))`", page.read_text()):
            assert any(ROOT.glob(path)) or any(PACKAGE.glob(f"**/{path}")), (page, path)
