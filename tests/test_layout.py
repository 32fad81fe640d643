"""The package's imports run one way, as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import pytest

import ctw_jax

ROOT = Path(ctw_jax.__file__).parent
# Each part may import only those before it. The last three may also use the public interface.
ORDER = """_xla _numerics _support upgrades potential losses contexts learners checkpoint running
conformal datasets models analysis optim tables estimators experiments forecast cli""".split()
MATHEMATICS = [
    "potential.py",
    "losses.py",
    *(f"learners/{name}.py" for name in ("betting", "kt", "ctw", "combine", "baselines", "scale")),
    *(f"contexts/{name}.py" for name in ("base", "given", "history", "suffixes", "quantizers")),
    *(f"models/rule/{name}.py" for name in ("row", "carry", "columns", "targets", "fence")),
    *(f"models/rule/{name}.py" for name in ("clock", "coins", "terms/trees")),
    *(f"models/rule/terms/{name}.py" for name in ("line", "tails", "centres")),
    "models/running/batches.py",
    *(f"optim/rate_free/{name}.py" for name in ("rates", "sign_tree", "gradient_scale", "rule")),
    "optim/rate_free/stake.py",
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
    """The forecaster's upgrade builds today's forecaster, which imports it only to call it."""
    exempt = {ROOT / "__init__.py", ROOT / "__main__.py", ROOT / "upgrades/forecaster.py"}
    for path in set(ROOT.rglob("*.py")) - exempt:
        place = ORDER.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        allowed = ORDER[: place + 1] + ["public"] * (place > ORDER.index("estimators"))
        assert imported_parts(path) <= set(allowed), path


@pytest.mark.parametrize("name", MATHEMATICS)
def test_the_mathematics_knows_nothing_of_the_compiler(name):
    """It may use the three functions there that stand in for those of jax.numpy."""
    used = re.findall(r"ctw_jax\._xla(?:\.| import )(.*)", (ROOT / name).read_text())
    assert set(used) <= {
        "logarithm import log",
        "solving import dot",
        "solving import dot, inverse",
    }


def test_the_models_rooms_import_one_way():
    rooms = ["rule", "storage", "state", "running", "model"]
    for place, room in enumerate(rooms):
        for path in [*ROOT.glob(f"models/{room}/**/*.py"), *ROOT.glob(f"models/{room}.py")]:
            used = re.findall(r"from ctw_jax\.models(?:\.| import )(\w+)", path.read_text())
            assert set(used) <= {"codes", "layout", *rooms[: place + 1]}, path


def test_reading_tables_knows_nothing_of_learning():
    parts = set().union(*map(imported_parts, ROOT.glob("tables/**/*.py")))
    assert parts == {"tables", "_support"}


def test_a_table_flows_one_way_and_dates_are_behind_one_door():
    stages = "cells time request shapes files reader series schema periods timeline".split()
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("tables/__init__.py")):
        package, stage = (*path.relative_to(ROOT).with_suffix("").parts, "")[:2]
        text = path.read_text()
        if package == "tables":
            used = re.findall(r"from ctw_jax\.tables(?:\.| import )(\w+)", text)
            assert set(used) <= set(stages[: stages.index(stage) + 1]), path
        assert (package, stage) == ("tables", "time") or "ctw_jax.tables.time." not in text, path
