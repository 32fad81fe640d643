"""All that `tables` knows about dates. The rest of the package imports only these names."""

from ctw_jax.tables.time.columns import DAY, NONE, SECOND, TimeColumns, Times
from ctw_jax.tables.time.finding import find_time, named_time, note_unread_time
from ctw_jax.tables.time.judging import dots_are_dates, holds_time, period_names, whole_years
from ctw_jax.tables.time.roles import speaks_of_time
from ctw_jax.tables.time.spacing import Season, Spacing, infer_spacing
from ctw_jax.tables.time.spelling import Spelling

__all__ = [
    "DAY",
    "NONE",
    "SECOND",
    "Season",
    "Spacing",
    "Spelling",
    "TimeColumns",
    "Times",
    "dots_are_dates",
    "find_time",
    "holds_time",
    "infer_spacing",
    "named_time",
    "note_unread_time",
    "period_names",
    "speaks_of_time",
    "whole_years",
]
