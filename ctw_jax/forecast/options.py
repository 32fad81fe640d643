"""The options of a forecast."""

import dataclasses
import re
from typing import Any

import numpy as np

from ctw_jax import losses
from ctw_jax._support import checks
from ctw_jax.tables.request import Request, as_tuple

_MOST_FORECASTS = 5 * 10**6  # All the rows of a forecast are in memory at once.
_LONGEST_LAG = 10**6  # A checkpoint holds this many past targets, so there has to be a limit.
_LONGEST_HORIZON = 10**5  # It also holds a forecast for each step of the horizon.
_NAMED = {"absolute": losses.absolute, "squared": losses.squared, "logistic": losses.logistic}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Request):
    """The arguments of `Forecaster`. They are checked and put in one form when it is made."""

    lags: tuple[int, ...]
    depth: int
    loss: str
    season: tuple[float, ...] | None = None
    horizon: int | None = None
    level: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        tidy: dict[str, Any] = {
            "lags": tuple(checks.whole_number("each of lags", lag, 1) for lag in self.lags),
            "depth": checks.whole_number("depth", self.depth),
            "season": _seasons(self.season),
            "horizon": None if self.horizon is None else checked_horizon(self.horizon),
            "level": _levels(self.level),
        }
        vars(self).update(tidy)
        if max(self.lags, default=0) > _LONGEST_LAG:
            raise ValueError(f"lags must be at most {_LONGEST_LAG:,}, got {self.lags}")
        loss_function(self.loss)
        if self.level and self.loss not in ("absolute", "squared"):
            raise ValueError(f"level needs the absolute or the squared loss, not {self.loss}")

    def disallowed(self, target: np.ndarray) -> tuple[np.ndarray, str]:
        """As for any request, but the logistic loss has a rule of its own."""
        if self.loss != "logistic":
            return super().disallowed(target)
        wrong = ~np.isnan(target) & ~np.isin(target, [-1, 0, 1])
        return wrong, "the logistic loss needs a target of 0 and 1, -1 and 1, or no and yes"

    def loss_function(self) -> losses.Loss:
        """Returns the loss that the option `loss` names."""
        return loss_function(self.loss)

    @property
    def interval_columns(self) -> list[str]:
        """The names of the two ends of each interval."""
        return [f"{end}_{level:g}" for level in self.level for end in ("lo", "hi")]


def quantile_of(loss: str) -> float | None:
    """Returns the quantile that `loss` names, if it names one."""
    return float(loss) if re.fullmatch(r"\d*\.\d+", loss) else None


def loss_function(loss: str) -> losses.Loss:
    """Returns the loss that `loss` names."""
    if loss in _NAMED:
        return _NAMED[loss]
    if (quantile := quantile_of(loss)) is not None:
        return losses.pinball(quantile)
    raise ValueError(
        f"loss must be absolute, squared, logistic or a quantile such as 0.9, not {loss!r}"
    )


def checked_horizon(horizon: Any) -> int:
    """Returns a number of steps ahead, or raises."""
    if (steps := checks.whole_number("horizon", horizon, 1)) > _LONGEST_HORIZON:
        raise ValueError(f"horizon must be at most {_LONGEST_HORIZON:,}, got {horizon}")
    return steps


def check_size(series: int, horizon: int) -> None:
    """Raises if a forecast would have too many rows."""
    if series * horizon > _MOST_FORECASTS:
        raise ValueError(
            f"a horizon of {horizon:,} for {series:,} series is over the limit of "
            f"{_MOST_FORECASTS:,} forecasts; shorten it, or split the table"
        )


def _seasons(season: Any) -> tuple[float, ...] | None:
    if (periods := as_tuple(season)) is None:
        return None
    found = sorted({checks.positive("season", period) for period in periods} - {1})
    if len(found) > 2 or min(found, default=2) < 2:
        raise ValueError(f"season must be one or two lengths of at least 2 steps, got {season}")
    return tuple(found)


def _levels(level: Any) -> tuple[float, ...]:
    found = {checks.positive("level", each) for each in as_tuple(level) or ()}
    if not all(1 < each < 100 for each in found):
        raise ValueError(
            f"level must be a percentage above 1 and below 100, such as 80 or 95, got {level}"
        )
    return tuple(sorted(round(each, 8) for each in found))
