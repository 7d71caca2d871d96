"""What docs/architecture.md says of the layout."""

import ast
import re

from tests.networks import ROOT

PACKAGE = ROOT / "bjt_sql"
FILES = {file: ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}
LAYERS = """errors resources settings sql user_sql progress model planner engines algebra files
tables formats catalog relational inference cases scoring learning rewrite measures kept display
discovery tasks explore network cli""".split()
REWRITE_STAGES = "parsing comparisons binding once aggregates rewriting choosing".split()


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


def test_a_stage_of_rewriting_imports_no_later_stage():
    for file in set((PACKAGE / "rewrite").rglob("*.py")) - {PACKAGE / "rewrite/__init__.py"}:
        stage = REWRITE_STAGES.index(file.relative_to(PACKAGE).parts[1].removesuffix(".py"))
        for folder, name, *_ in (parts for parts in imports(file) if len(parts) > 1):
            assert folder != "rewrite" or REWRITE_STAGES.index(name) <= stage, (file, name)


def test_the_command_line_uses_no_private_attribute():
    for file in (PACKAGE / "cli").glob("*.py"):
        assert not re.findall(r"\b(?!self\b)\w+\)?\._[a-z]\w*", file.read_text()), file


def test_no_test_patches_a_private_name():
    for file in (ROOT / "tests").rglob("*.py"):
        assert not re.findall(r"""\w, "_[a-zA-Z]\w*"|"bjt_sql[\w.]*\._\w+""", file.read_text()), (
            file
        )


def test_the_docs_cite_only_files_that_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path in re.findall(r"`([\w/]+(?:\.py|/))`", page.read_text()):
            assert any(ROOT.glob(path)) or any(PACKAGE.glob(f"**/{path}")), (page, path)
