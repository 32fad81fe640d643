"""Settings for all tests, the doctests among them."""

import re

import jax
import pytest

# `make check` runs the tests whose names match one of these. They touch every part of the package,
# with one or two learners where the whole suite has all of them.
QUICK = re.compile(
    "|".join(
        [
            r"^ctw_jax/(learners|contexts|running)/",
            r"^tests/(test_layout|test_losses|test_potential|numerics/.*)\.py",
            r"test_conformance\.py::test_(run|two|a_gradient).*\[ctw(-float32|-nan)?\]",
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


def pytest_collection_modifyitems(items):
    for item in items:
        if QUICK.search(item.nodeid):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True, scope="session")
def share_compilations(tmp_path_factory, worker_id):
    """Compiling takes most of the time, so a program is compiled once for all tests and workers."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
