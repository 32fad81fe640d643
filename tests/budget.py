"""A pytest plugin that fails the run if the tests of `make test` compile too many programs.

It counts each time that JAX asks for a program, whether XLA or the cache on disk then supplies it.
So the count depends neither on that cache nor on the machine's speed. It leaves out the processes
that a test starts.
"""

import collections

import jax
import pytest

# Before raising this, give the new tests the shapes of old ones, or mark them slow.
MOST_PROGRAMS = 20_000

_COMPILED = "/jax/core/compile/backend_compile_duration"
_counts = collections.Counter()


def _is_passed():
    return _counts.total() > MOST_PROGRAMS


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    events = []

    def note(event, _duration, **_details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        return (yield)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
        if not item.get_closest_marker("slow") and not item.get_closest_marker("flax"):
            [group] = item.get_closest_marker("xdist_group").args
            _counts[group] += events.count(_COMPILED)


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
