"""The package's imports run one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

import ctw_jax

ROOT = Path(ctw_jax.__file__).parent
# Each part may import only those before it. The last three may also use the public interface.
ORDER = """_xla _numerics _support potential losses contexts learners checkpoint running conformal
datasets models analysis optim estimators tables experiments forecast cli""".split()
MATHEMATICS = [
    "potential.py",
    "losses.py",
    *(f"learners/{name}.py" for name in ("betting", "kt", "ctw", "combine", "baselines", "scale")),
    *(f"contexts/{name}.py" for name in ("base", "given", "history", "suffixes", "quantizers")),
    *(f"models/{name}.py" for name in ("rule", "line", "carry", "columns", "targets")),
    *(f"optim/rate_free/{name}.py" for name in ("rates", "sign_tree", "gradient_scale", "rule")),
]


def imported_parts(path):
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [f"{alias.name}.public" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("ctw_jax.")}


def test_imports_run_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py", ROOT / "__main__.py"}:
        place = ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        allowed = ORDER[: place + 1] + ["public"] * (place > ORDER.index("tables"))
        assert imported_parts(path) <= set(allowed), path


@pytest.mark.parametrize("name", MATHEMATICS)
def test_the_mathematics_knows_nothing_of_the_compiler(name):
    assert "_xla" not in imported_parts(ROOT / name)


def test_reading_tables_knows_nothing_of_learning():
    parts = set().union(*map(imported_parts, ROOT.glob("tables/*.py")))
    assert parts == {"tables", "_support"}
