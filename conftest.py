"""Settings for all tests, the doctests among them."""

import gc
import os
import re

import jax
import pytest

import compiling

# `make check` runs the tests whose names match one of these. They touch every part of the package,
# with one or two learners where the whole suite has all of them.
QUICK = re.compile(
    "|".join(
        [
            r"^ctw_jax/(learners|contexts|running)/",
            r"^tests/(test_layout|test_losses|test_potential|numerics/.*)\.py",
            r"test_conformance\.py::test_(run|two|a_gradient).*\[(nan-)?ctw(-nan)?\]",
            r"test_values\.py::test_ctw_is",
            r"test_interface\.py::test_a_(live.*False-regr|nan.*regr)",
            r"test_printing\.py",
            r"test_own_learner\.py::test_(two|a_stream.*\[alone)",
            r"test_checkpoint\.py::test_(a_version_1_opt|orbax_restores|a_damaged)",
            r"test_recovery\.py::test_(a_wild|a_start|weights_loaded)",
            r"test_explanation\.py::test_a_forest.*mixture",
            r"test_future\.py::test_(a_rising|seasons_count|counts_stay)",
            r"^tests/tables/test_(time|not_data)\.py",
            r"test_docs\.py::test_(links|the_references)",
        ]
    )
)


# All tests of `fit` run the same few programs, which take seconds to trace.
FORECASTS = re.compile(r"^(tests/(cli|forecast|tables)|ctw_jax/(forecast|tables))/")


def group_of(item):
    """Names the tests that share programs. One worker runs them all, and so traces each once."""
    return "forecasts" if FORECASTS.search(item.nodeid) else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
        if QUICK.search(item.nodeid):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True, scope="session")
def share_compilations(tmp_path_factory, worker_id):
    """A program is compiled once for all tests, all workers and the processes that they start."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "programs"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True, scope="session")
def trace_quickly():
    """Tracing makes many small objects. So garbage is sought less often, and not among modules.

    Nor does a compiled program record the source line of each operation.
    """
    gc.freeze()
    gc.set_threshold(50_000)
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(scope="session")
def last_test():
    return {}


@pytest.fixture(autouse=True)
def choose_compiler(request, monkeypatch, last_test):
    """Compiling takes most of the time, so XLA skips its optimizations unless a test needs them.

    Programs are forgotten when the compiler changes. They are also forgotten between groups, as
    thousands of them would use up the memory maps that a process may have.
    """
    jax.devices()  # XLA must have read this process's own flags before they are set for others.
    if request.node.get_closest_marker("users_compiler"):
        chosen = {}
    elif request.node.get_closest_marker("long_loop") or group_of(request.node) == "forecasts":
        chosen = compiling.FOR_LONG_LOOPS
    else:
        chosen = compiling.QUICKEST
    this_test = {"group": group_of(request.node), "options": chosen}
    if this_test != last_test:
        jax.clear_caches()
        last_test.update(this_test)
    monkeypatch.setenv("XLA_FLAGS", compiling.as_flags(chosen))
    # XLA reads its flags once in a process, and JAX has no public way to set them for all programs.
    usual_options = jax._src.compiler.get_compile_options

    def quick_options(*args, **keywords):
        options = usual_options(*args, **keywords)
        options.env_option_overrides = [*options.env_option_overrides, *chosen.items()]
        return options

    monkeypatch.setattr(jax._src.compiler, "get_compile_options", quick_options)
