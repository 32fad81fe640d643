"""What a forecast is asked to do."""

import dataclasses
import re

from ctw_jax import _checks, losses
from ctw_jax.forecast.names import folded

_NAMED = {"absolute": losses.absolute, "squared": losses.squared, "logistic": losses.logistic}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `Forecaster`, checked."""

    target: str
    features: tuple[str, ...] | None
    side: str | None
    lags: tuple[int, ...]
    depth: int
    loss: str
    text: tuple[str, ...]

    def __post_init__(self) -> None:
        _checks.whole_number("depth", self.depth)
        if not all(_checks.whole_number("each of lags", lag, 1) <= 10**6 for lag in self.lags):
            raise ValueError(f"lags must be at most 1,000,000, got {self.lags}")
        if folded(self.target) in map(folded, [*(self.features or ()), *filter(None, [self.side])]):
            raise ValueError(f"the target {self.target!r} cannot be one of features, or the side")
        self.loss_function()

    def loss_function(self) -> losses.Loss:
        if self.loss in _NAMED:
            return _NAMED[self.loss]
        if quantile := re.fullmatch(r"(?:(?:quantile|pinball|q)[:=]?)?(\d*\.\d+)", self.loss):
            return losses.pinball(float(quantile[1]))
        raise ValueError(
            f"loss must be absolute, squared, logistic or a quantile such as 0.9, not {self.loss!r}"
        )
