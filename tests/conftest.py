import json
import os
from pathlib import Path

import jax
import pytest


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("CTW_JAX_DATA")
    if folder and Path(folder, "exact_losses.json").is_file():
        return Path(folder)
    pytest.skip("CTW_JAX_DATA does not name a folder with the data sets and the reference losses")


@pytest.fixture(scope="session")
def reference(data_dir):
    return {
        name: json.loads((data_dir / f"{name}_losses.json").read_text())
        for name in ("published", "exact")
    }
