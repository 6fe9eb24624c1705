import ast
from pathlib import Path

import fairopt as fo

LAYERS = [
    "errors", "arguments", "display", "measures", "stack", "channel", "cell",
    "numerics", "io", "schemes", "solvers",
    "allocation", "objectives", "tradeoffs", "studies", "plot", "cli",
]  # fmt: skip


def test_imports_run_one_way():
    root = Path(fo.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fairopt"):
                imported = [*node.module.split("."), node.names[0].name][1]
                assert LAYERS.index(imported) <= LAYERS.index(layer), f"{path} imports {imported}"
