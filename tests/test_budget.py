"""The budget of programs fails a run, and so does a test that skips in CI."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
TESTS = """
import jax
import pytest

def compile_program(additions):
    jax.jit(lambda x: sum([x] * additions))(0.0)

def test_one_and_a_small_one():
    compile_program(200)
    compile_program(2)

@pytest.mark.long_loop
def test_two_in_another_group():
    compile_program(201)
    compile_program(202)

@pytest.mark.slow
def test_that_does_not_count():
    compile_program(203)

def test_that_skips():
    pytest.skip("no data")
"""


def run(folder, most, *flags, ci=""):
    settings = (ROOT / "conftest.py").read_text()
    limit = f"def pytest_sessionstart():\n    import budget\n    budget.MOST_PROGRAMS = {most}\n"
    (folder / "conftest.py").write_text(f"{settings}\n{limit}")
    (folder / "test_sample.py").write_text(TESTS)
    command = [sys.executable, "-m", "pytest", *flags]
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "CI": ci, "PYTEST_ADDOPTS": ""}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("most", "flags", "status"), [(3, [], 0), (2, ["--numprocesses=2", "--dist=loadgroup"], 1)]
)
def test_a_run_fails_once_all_workers_together_pass_the_budget(tmp_path, most, flags, status):
    done = run(tmp_path, most, *flags)
    assert f"compiled 3 programs of at most {most} (long_loops 2, learners 1)" in done.stdout
    assert "3 passed, 1 skipped" in done.stdout
    assert done.returncode == status


def test_no_test_may_skip_in_ci(tmp_path):
    done = run(tmp_path, 3, ci="true")
    assert "No test may skip in CI. Skipped: no data" in done.stdout
    assert done.returncode == 1
