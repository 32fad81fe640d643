"""Blends a model with a constant and an exact ridge, as far as held-out rows bear each of them out.

An online line only comes near least squares, and on a small table the terms are too sure of
themselves. Two weights mend both. They apply to *scores*, which are what the terms add up to: a
prediction itself, or its log. Predictions and outcomes are `[rows, columns]` here, with a column
for each class, or one for a number.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ctw_jax.models.rule.targets import Target

RIDGES = np.logspace(-6, 5, 23)  # These are in rows, for features with a variance of 1.
_USUAL = np.array([0.6, 0.4])  # Where few rows are held out, the weights stay near these.
_HIGHEST = 2  # No weight is higher.
_TINY = 1e-300
LEAST_SHARE = 1e-6  # No class is taken to be rarer than this.


class Ridge(NamedTuple):
    """Linear functions with a `level` at the `mean`, and `slopes` `[RIDGES, numbers, columns]`."""

    mean: np.ndarray
    level: np.ndarray
    slopes: np.ndarray

    @staticmethod
    def of(x: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> "Ridge":
        """Finds the least squares under each of the `RIDGES`."""
        mean, width = np.average(x, 0, weights), np.ptp(x, axis=0)
        roots = np.sqrt(weights / weights.mean())[:, None]
        widths = np.where(width > 0, width, np.inf)
        centred = roots * (x - mean) / widths
        deviations = np.maximum(centred.std(axis=0), _TINY)
        left, sizes, right = np.linalg.svd(centred / deviations, full_matrices=False)
        level = np.average(outcomes, 0, weights)
        along = left.T @ (roots * (outcomes - level))
        gains = sizes / (sizes**2 + RIDGES[:, None])
        slopes = right.T @ (gains[..., None] * along)
        return Ridge(mean, level, slopes / (widths * deviations)[:, None])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.level + (x - self.mean) @ self.slopes


class Blend(NamedTuple):
    """The weights of the model's score and of the ridge, each beside that of the constant."""

    target: Target
    constant: np.ndarray
    own: float
    linear: float

    @staticmethod
    def best(
        target: Target,
        constant: np.ndarray,
        own: np.ndarray,
        linear: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
    ) -> "Blend":
        """Finds the weights for the predictions of rows that neither had seen."""

        def objective(shares: np.ndarray) -> float:
            predictions = Blend(target, constant, *shares).predictions(own, linear)
            loss = np.average(target.losses(predictions, y), weights=weights)
            misfit = len(y) * (loss if target.classes else np.log(loss + _TINY) / 2)
            return misfit + np.sum((shares - _USUAL) ** 2)

        found = optimize.minimize(objective, _USUAL, bounds=[(0, _HIGHEST)] * 2)
        return Blend(target, constant, *found.x)

    @property
    def level(self) -> np.ndarray:
        """What the constant adds to a score."""
        return (1 - self.own) * self._score(self.constant)

    def scored(self, linear: np.ndarray) -> np.ndarray:
        """What a change in the ridge's values adds to a score."""
        return self.linear * (linear if self.target.is_linear else linear / (self.constant + _TINY))

    def predictions(self, own: np.ndarray, linear: np.ndarray) -> np.ndarray:
        scores = self.level + self.own * self._score(own) + self.scored(linear - self.constant)
        if self.target.classes:
            return special.softmax(scores, axis=1).clip(LEAST_SHARE)
        return scores if self.target.is_linear else np.exp(scores.clip(-80, 80))

    def _score(self, predictions: np.ndarray) -> np.ndarray:
        return predictions if self.target.is_linear else np.log(predictions + _TINY)
