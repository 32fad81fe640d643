"""Statistics of a whole table that go into the report. They take its rows in chunks."""

import dataclasses

import numpy as np

_LEAST_ROWS = 10  # With fewer changes than this, any column may follow the target by chance.
_CLOSER = 0.8  # A column's own distance from the target is suspect below this share of a change,
_BRACKET = 1.5  # or below this many changes if it is always on the same side, as a high is.
_LOCKSTEP = 0.98  # So is this correlation with the target's change,
_MANY_CHANGES = 0.7  # unless the column often stays as it was, as a planned price or a flag does.


@dataclasses.dataclass
class Errors:
    """The total absolute errors of the forecast and of the last target, over `count` rows."""

    totals: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    count: int = 0

    def after(self, errors: np.ndarray) -> "Errors":
        """Adds errors `[rows, 2]` that are not NaN. How they are chunked changes no rounding."""
        known = errors[~np.isnan(errors[:, 0])]
        return Errors(
            np.vstack([self.totals, known]).cumsum(0)[-1].tolist(), self.count + len(known)
        )

    @property
    def means(self) -> list[float | None]:
        return [total / self.count if self.count else None for total in self.totals]


@dataclasses.dataclass
class Likeness:
    """Sums that show whether a column gives away the target of its own row."""

    sums: dict[str, float] = dataclasses.field(default_factory=dict)

    def add(self, column: np.ndarray, target: np.ndarray, follows: np.ndarray) -> None:
        """Takes in some rows. `follows` marks each that is of the same series as the one before."""
        x, dx, y, dy = column[1:], np.diff(column), target[1:], np.diff(target)
        x, dx, y, dy = (own[follows[1:] & ~np.isnan(dx + dy)] for own in (x, dx, y, dy))
        terms = {
            **{"rows": x == x, "above": x > y, "below": x < y, "moves": dx != 0},
            **{"distance": np.abs(x - y), "change": np.abs(dy)},
            **{"dy dy": dy * dy, "dx dy": dx * dy, "dx dx": dx * dx, "x dy": x * dy, "x x": x * x},
            **{"x": x, "dx": dx, "dy": dy},
        }
        self.sums = {name: self.sums.get(name, 0) + float(own.sum()) for name, own in terms.items()}

    @property
    def is_suspect(self) -> bool:
        s = self.sums
        if s.get("rows", 0) < _LEAST_ROWS or s["change"] == 0:
            return False
        one_sided = min(s["above"], s["below"]) == 0 and s["moves"] > s["rows"] / 2
        if s["distance"] < (_BRACKET if one_sided else _CLOSER) * s["change"]:
            return True
        lockstep = max(self._correlation("dx"), self._correlation("x")) > _LOCKSTEP
        return lockstep and s["moves"] > _MANY_CHANGES * s["rows"]

    def _correlation(self, name: str) -> float:
        def covariance(a: str, b: str) -> float:
            return self.sums[f"{a} {b}"] - self.sums[a] * self.sums[b] / self.sums["rows"]

        spreads = [covariance(own, own) for own in (name, "dy")]
        # A change that is constant but for rounding has no correlation.
        if (
            spreads[0] <= 1e-9 * self.sums[f"{name} {name}"]
            or spreads[1] <= 1e-9 * self.sums["dy dy"]
        ):
            return 0.0
        return abs(covariance(name, "dy")) / spreads[0] ** 0.5 / spreads[1] ** 0.5
