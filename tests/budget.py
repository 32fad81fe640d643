"""A pytest plugin that fails the run if the tests of `make test` compile too many programs.

It counts each time that JAX asks for a program, whether XLA or the cache on disk then supplies it.
So the count depends neither on that cache nor on the machine's speed. It leaves out the processes
that a test starts. It also leaves out the small programs, such as those of single operations, which
are many and would hide the few that take seconds.
"""

import collections
from unittest import mock

import jax
import pytest
from jax.extend.mlir import ir

# Before raising this, give the new tests the shapes of old ones, or mark them slow.
MOST_PROGRAMS = 470

_SMALL = 100  # A program with at most this many operations takes about a hundredth of a second.
_counts = collections.Counter()


def _is_passed():
    return _counts.total() > MOST_PROGRAMS


def _is_large(program):
    operations = 0

    def visit(_):
        nonlocal operations
        operations += 1
        return ir.WalkResult.INTERRUPT if operations > _SMALL else ir.WalkResult.ADVANCE

    program.operation.walk(visit)
    return operations > _SMALL


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if any(map(item.get_closest_marker, ["slow", "benchmark", "flax"])):
        return (yield)
    are_large = []  # A forecaster compiles in several threads, which may all append to a list.
    usual = jax._src.compiler.compile_or_get_cached

    def counted(backend, program, *arguments, **keywords):
        are_large.append(_is_large(program))
        return usual(backend, program, *arguments, **keywords)

    # JAX's public events do not tell a program's size.
    with mock.patch.object(jax._src.compiler, "compile_or_get_cached", counted):
        result = yield
    [group] = item.get_closest_marker("xdist_group").args
    _counts[group] += sum(are_large)
    return result


def pytest_testnodedown(node):
    """Adds a worker's counts to those of the process that started it. One that crashed has none."""
    _counts.update(getattr(node, "workeroutput", {}).get("programs", {}))


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["programs"] = dict(_counts)
    elif _is_passed() and session.exitstatus == pytest.ExitCode.OK:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    if not _counts:
        return
    groups = ", ".join(f"{group} {count:,}" for group, count in _counts.most_common())
    line = f"compiled {_counts.total():,} programs of at most {MOST_PROGRAMS:,} ({groups})"
    terminalreporter.write_line(line)
    if _is_passed():
        advice = "FAILED the budget of programs: see 'Running the tests' in docs/architecture.md"
        terminalreporter.write_line(advice, red=True)
