import ast

from tests.networks import ROOT

LAYERS = """errors resources sql user_sql model planner engines algebra io catalog display inference
tasks network cli""".split()


def test_imports_run_one_way():
    package = ROOT / "bjt_sql"
    for file in set(package.rglob("*.py")) - set(package.glob("__*__.py")):
        layer = LAYERS.index(file.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bjt_sql"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(name) <= layer, f"{file} imports {name}"
