"""Groups of rules that a mixture or an addition steps together."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._pytree import PyTree, flatten
from ctw_jax._round import Outcome
from ctw_jax.learners.base import Memory, Rule
from ctw_jax.quantizers import Quantizer, sign

# (member, its memory, its side) -> (its next memory or None, an array)
Step = Callable[[Any, Memory, PyTree], tuple[Memory, Array]]


class Group(Rule):
    def size(self, dim: int) -> int:
        """The number of members."""
        raise NotImplementedError

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        """Applies `step` to each member, and stacks the arrays. `grad` is None in `predict`."""
        raise NotImplementedError

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Rule, PyTree]]:
        """Each member, and the side information that it gets over a run with these gradients."""
        raise NotImplementedError


class Listed(Group):
    """Any members. A tuple as `side` has one entry for each; any other goes to them all."""

    members: tuple[Rule, ...]

    @property
    def name(self) -> str:
        return ", ".join(member.name for member in self.members)

    @property
    def takes_side(self) -> bool:
        return any(member.takes_side for member in self.members)

    def size(self, dim: int) -> int:
        return len(self.members)

    def start(self, dim: int, dtype: np.dtype) -> tuple[Memory, ...]:
        return tuple(member.start(dim, dtype) for member in self.members)

    def accepts(self, outcome: Outcome) -> Array:
        pairs = zip(self.members, self._sides(outcome.cue.side), strict=True)
        return jnp.stack([member.accepts(outcome.with_side(side)) for member, side in pairs]).all()

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        memories, values = zip(*map(step, self.members, memory, self._sides(side)), strict=True)
        return memories, jnp.stack(values)

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Rule, PyTree]]:
        return list(zip(self.members, self._sides(side), strict=True))

    def _sides(self, side: PyTree) -> tuple[PyTree, ...]:
        if not isinstance(side, tuple):
            return (side,) * len(self.members)
        if len(side) != len(self.members):
            raise ValueError(f"side has {len(side)} entries for {len(self.members)} learners")
        return side


class PerQuantizer(Group):
    """Copies of one member, vectorized, each fed the symbols of its own quantizer as `side`."""

    member: Rule
    # A matrix of directions, a tuple of quantizers, or None for the axes.
    quantizers: Array | tuple[Quantizer, ...] | None

    @property
    def name(self) -> str:
        return f"forest of {self.member.name}"

    @property
    def takes_side(self) -> bool:
        return False

    def size(self, dim: int) -> int:
        return dim if self.quantizers is None else len(self.quantizers)

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        if (shape := getattr(self.quantizers, "shape", (0, dim)))[1] != dim:
            raise ValueError(f"quantizers has shape {shape}, but there are {dim} parameters")
        memory = self.member.start(dim, dtype)
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size(dim),)), memory)

    def accepts(self, outcome: Outcome) -> Array:
        return jnp.all(self._symbols(outcome.grad) != 0)

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        symbols = None if grad is None else self._symbols(grad)
        return jax.vmap(lambda *own: step(self.member, *own))(memory, symbols)

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Rule, PyTree]]:
        return [(self.member, symbols) for symbols in jax.vmap(self._symbols)(grads).T]

    def _symbols(self, grad: PyTree) -> Array:
        if isinstance(self.quantizers, tuple):
            return jnp.stack([quantizer(grad) for quantizer in self.quantizers])
        vector = flatten(grad)
        if self.quantizers is None:
            return sign(vector)
        return sign(jnp.sum(self.quantizers.astype(vector.dtype) * vector[None], axis=1))
