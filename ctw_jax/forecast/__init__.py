"""Forecasts one column of a table, for one series or many. It needs the `cli` extra."""

from ctw_jax._support.extras import require

require("pandas")

import ctw_jax.upgrades.forecaster  # noqa: E402, F401  # Loading needs its converter.
from ctw_jax.forecast.forecaster import Forecaster  # noqa: E402
from ctw_jax.tables.reader import read_table  # noqa: E402
from ctw_jax.tables.time import Spelling  # noqa: E402

__all__ = ["Forecaster", "Spelling", "read_table"]
