"""The members of a mixture or an addition: either a list, or one copy for each quantizer."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import flatten
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.contexts.feedback import Feedback
from ctw_jax.contexts.quantizers import Quantizer, recorded, sign
from ctw_jax.learners.base import Algorithm
from ctw_jax.learners.betting import CoinBettor
from ctw_jax.learners.state import Memory

# A step takes a member, its memory and its side information. It returns the next memory, or None,
# and an array.
Step = Callable[[Any, Memory, PyTree], tuple[Memory, Array]]


class Group(Algorithm):
    """Several algorithms that are stepped together. Its memory holds those of all the members."""

    @property
    def span(self) -> Any:
        """The shortest span of the members, which must be strategies, or None if none forgets."""
        raise NotImplementedError

    def spell(self, combine: str, **keywords: tuple[Any, Any]) -> str:
        """Spells the call that makes a "mixture" or an "addition" of these members."""
        raise NotImplementedError

    def size(self, dim: int) -> int:
        """Returns the number of members, for `dim` parameters."""
        raise NotImplementedError

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        """Applies `step` to each member, and returns the new memories and the stacked arrays.

        `grad` is None when the members only predict.
        """
        raise NotImplementedError

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Algorithm, PyTree]]:
        """Lists each member with the side information that it gets from these gradients."""
        raise NotImplementedError


class Listed(Group):
    """Members of any kinds. A tuple as `side` has an entry for each, and any other goes to all."""

    members: tuple[Any, ...]

    @property
    def span(self) -> Any:
        spans = [member.span for member in self.members if member.span is not None]
        return functools.reduce(jnp.minimum, spans) if spans else None

    @property
    def name(self) -> str:
        return ", ".join(member.name for member in self.members)

    @property
    def takes_side(self) -> bool:
        return any(member.takes_side for member in self.members)

    def spell(self, combine: str, **keywords: tuple[Any, Any]) -> str:
        return call(combine, self.members, **keywords)

    def size(self, dim: int) -> int:
        return len(self.members)

    def start(self, dim: int, dtype: np.dtype) -> tuple[Memory, ...]:
        return tuple(member.start(dim, dtype) for member in self.members)

    def accepts(self, feedback: Feedback) -> Array:
        pairs = zip(self.members, self._sides(feedback.cue.side), strict=True)
        return jnp.stack([member.accepts(feedback.with_side(side)) for member, side in pairs]).all()

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        memories, values = zip(*map(step, self.members, memory, self._sides(side)), strict=True)
        return memories, jnp.stack(values)

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Algorithm, PyTree]]:
        return list(zip(self.members, self._sides(side), strict=True))

    def _sides(self, side: PyTree) -> tuple[PyTree, ...]:
        if not isinstance(side, tuple):
            return (side,) * len(self.members)
        if len(side) != len(self.members):
            raise ValueError(f"side has {len(side)} entries for {len(self.members)} learners")
        return side


class PerQuantizer(Group):
    """Copies of one member under `vmap`, each of which gets the symbols of its own quantizer.

    Attributes:
      member: an algorithm that takes its symbols as `side`.
      quantizers: a matrix of directions, a tuple of quantizers, or None for one along each axis.
    """

    member: Any
    quantizers: Array | tuple[Quantizer, ...] | None

    @property
    def span(self) -> Any:
        return self.member.span

    @property
    def name(self) -> str:
        return f"forest of {self.member.name}"

    @property
    def takes_side(self) -> bool:
        return False

    def spell(self, combine: str, **keywords: tuple[Any, Any]) -> str:
        tree: Any = self.member
        if isinstance(tree, CoinBettor):  # In an addition, each tree has a wealth of its own.
            keywords, tree = tree.keywords, tree.strategy
        depth = tree.context.depth
        keywords |= {"symbols": (tree.context.symbols, 2), "memory": (tree.span, None)}
        return call("forest", depth, self.quantizers, combine=(combine, "mixture"), **keywords)

    def size(self, dim: int) -> int:
        return dim if self.quantizers is None else len(self.quantizers)

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        if (shape := getattr(self.quantizers, "shape", (0, dim)))[1] != dim:
            raise ValueError(f"quantizers has shape {shape}, but there are {dim} parameters")
        memory = self.member.start(dim, dtype)
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size(dim),)), memory)

    def accepts(self, feedback: Feedback) -> Array:
        accepts = jax.vmap(lambda symbol: self.member.accepts(feedback.with_side(symbol)))
        return accepts(self._symbols(feedback.grad)).all() | ~feedback.usable

    def quantizer_record(self, dim: int) -> str | None:
        """Describes all the quantizers for a checkpoint, as a quantizer does itself."""
        if isinstance(self.quantizers, tuple):
            records = [quantizer.quantizer_record(dim) for quantizer in self.quantizers]
            return None if None in records else ", ".join(map(str, records))
        return "every axis" if self.quantizers is None else recorded("directions", self.quantizers)

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        symbols = None if grad is None else self._symbols(grad)
        return jax.vmap(lambda *own: step(self.member, *own))(memory, symbols)

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Algorithm, PyTree]]:
        return [(self.member, symbols) for symbols in jax.vmap(self._symbols)(grads).T]

    def _symbols(self, grad: PyTree) -> Array:
        if isinstance(self.quantizers, tuple):
            return jnp.stack([quantizer(grad) for quantizer in self.quantizers])
        vector = flatten(grad)
        if self.quantizers is None:
            return sign(vector)
        return sign(jnp.sum(self.quantizers.astype(vector.dtype) * vector[None], axis=1))
