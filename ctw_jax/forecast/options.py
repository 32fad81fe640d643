"""The options of a forecast."""

import dataclasses
import re

from ctw_jax import losses
from ctw_jax._support import checks
from ctw_jax.tables.names import folded

_LONGEST_LAG = 10**6  # A checkpoint holds this many past targets, so there has to be a limit.
_NAMED = {"absolute": losses.absolute, "squared": losses.squared, "logistic": losses.logistic}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `Forecaster`. They are checked when it is made."""

    target: str
    features: tuple[str, ...] | None
    side: str | None
    lags: tuple[int, ...]
    depth: int
    loss: str
    text: tuple[str, ...]

    def __post_init__(self) -> None:
        checks.whole_number("depth", self.depth)
        if not all(
            checks.whole_number("each of lags", lag, 1) <= _LONGEST_LAG for lag in self.lags
        ):
            raise ValueError(f"lags must be at most {_LONGEST_LAG:,}, got {self.lags}")
        if folded(self.target) in map(folded, [*(self.features or ()), *filter(None, [self.side])]):
            raise ValueError(f"the target {self.target!r} cannot be one of features, or the side")
        self.loss_function()

    def loss_function(self) -> losses.Loss:
        """Returns the loss that the option `loss` names."""
        if self.loss in _NAMED:
            return _NAMED[self.loss]
        if quantile := re.fullmatch(r"(?:(?:quantile|pinball|q)[:=]?)?(\d*\.\d+)", self.loss):
            return losses.pinball(float(quantile[1]))
        raise ValueError(
            f"loss must be absolute, squared, logistic or a quantile such as 0.9, not {self.loss!r}"
        )
