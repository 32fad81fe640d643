"""The structure of a model, and that of a row as the compiled programs take it."""

import dataclasses
from typing import Any, NamedTuple

from ctw_jax.models.codes import LIMBS
from ctw_jax.models.rule.targets import Target


class Row(NamedTuple):
    """One row. A call from Python pays for each array that it passes, so a row travels as one.

    Attributes:
      numbers: the readings of its numeric features, `[2, numbers]`, as `Origin` describes them.
      codes: those of its labels, `[labels, LIMBS]`.
      sparse: the places of its sparse features in their table, and their values, `[2, any]`.
      target: the reading of its target.
      weight: its weight.
      memory: about how many rows the model is to remember.
      served: in a batch, the fit that the state before the batch gave it.
    """

    numbers: Any
    codes: Any
    sparse: Any
    target: Any
    weight: Any
    memory: Any
    served: Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that decides the shapes of a model's state."""

    target: Target
    trees: int
    depth: int
    features: int
    categorical: tuple[int, ...] = ()
    quantiles: tuple[float, ...] = ()
    sparse: bool = False

    @property
    def numeric(self) -> list[int]:
        """The places of the features that are numbers."""
        return sorted(set(range(self.features)) - set(self.categorical))

    @property
    def numbers(self) -> int:
        """How many numbers a row has. If there is none, it gets one that is always missing.

        Each of the target's views of a feature is a number, and those of one feature lie together.
        """
        return max(self.features - len(self.categorical), 1) * self.target.views

    @property
    def row_width(self) -> int:
        """That of a row with no sparse features. Each of those adds 2."""
        return 2 * self.numbers + LIMBS * len(self.categorical) + 5

    def row(self, flat: Any) -> Row:
        """Returns the parts of rows `[..., row_width]`. Those of a NumPy array are views."""
        rows, first_code = flat.shape[:-1], 2 * self.numbers
        first_sparse, room = self.row_width - 5, (flat.shape[-1] - self.row_width) // 2
        return Row(
            numbers=flat[..., :first_code].reshape(*rows, 2, self.numbers),
            codes=flat[..., first_code:first_sparse].reshape(*rows, len(self.categorical), LIMBS),
            sparse=flat[..., first_sparse:-5].reshape(*rows, 2, room),
            target=flat[..., -5:-3],
            weight=flat[..., -3],
            memory=flat[..., -2],
            served=flat[..., -1],
        )

    def spell(self) -> str:
        """Spells the call that makes a model of this structure."""
        name, *words = map(str, self.target.spell())
        words += [f"trees={self.trees}", f"depth={self.depth}"]
        if self.categorical:
            words.append(f"categorical={list(self.categorical)}")
        if self.quantiles:
            words.append(f"quantiles={list(self.quantiles)}")
        if self.sparse:
            words.append("sparse=True")
        return f"{name}({', '.join(words)})"
