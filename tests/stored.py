"""The rows from which the stored models and estimators in `fixtures/` were learned.

Each learned the rows up to `LEARNED`, with two trees of depth 3. What it then predicted for the
other rows is under its name in `fixtures/predictions-v1.npz` or `-v2.npz`, and what it predicted as
it went on to learn them is in `learning-v2.npz`. Never rewrite a fixture.
"""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pandas as pd

FIXTURES = Path(__file__).parent / "fixtures"
ROWS, LEARNED = 3000, 2000
SMALL = {"trees": 2, "depth": 3}

_rng = np.random.default_rng(23)
X = _rng.normal(size=(ROWS, 3)) * [1, 100, 0.01] + [0, 1.7e9, 1]
NUMBERS = 1000 + 5 * np.abs(X[:, 0]) + (X[:, 1] - 1.7e9) / 50 + _rng.normal(size=ROWS)
LABELS = np.digitize(NUMBERS, [1002, 1005])

# There are more shops than the first layout has flags, and one shop opens after `LEARNED`.
_shops = np.where(np.arange(ROWS) % 100 == 99, 40, _rng.integers(0, 40, ROWS))
_shops[:LEARNED] %= 40
_days = _rng.integers(0, 1000, ROWS)
TABLE = pd.DataFrame(
    {
        "shop": [f"shop {k}" for k in _shops],
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(_days, "D"),
        "price": X[:, 0],
    }
).mask(_rng.random((ROWS, 3)) < 0.01)
CODED = np.column_stack([X, _shops])  # The second layout's models take the shop as a label.
SALES = 50 + _shops % 7 + _days / 100 + 5 * np.abs(X[:, 0]) + _rng.normal(size=ROWS)
GRADES = np.array(["low", "fair", "high"])[np.digitize(SALES, [60, 64])]

# `labels-v2.pickle.gz` has learned these labels, whose spelling depends on their type.
_members, _doses = _rng.random(ROWS) < 0.5, _rng.integers(0, 2, ROWS)
AWKWARD = pd.DataFrame({"member": _members, "dose": np.float32([0.1, 0.7])[_doses]})
AWKWARD_TARGETS = 10.0 * _members + 20 * _doses


def released_predictions(name, version=1):
    with np.load(FIXTURES / f"predictions-v{version}.npz") as stored:
        return stored[name]


def unzipped(name):
    return gzip.decompress((FIXTURES / name).read_bytes())


def from_orbax(fixture, folder, like):
    with zipfile.ZipFile(FIXTURES / fixture) as archive:
        archive.extractall(folder)
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder, like)
