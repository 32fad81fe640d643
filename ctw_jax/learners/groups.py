"""The members of a mixture or an addition: a list, or copies of one tree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctw_jax._numerics.flattening import flatten
from ctw_jax._numerics.printing import call
from ctw_jax._numerics.pytrees import PyTree, static
from ctw_jax.contexts.feedback import Feedback, as_side
from ctw_jax.contexts.quantizers import Quantizer, sign
from ctw_jax.contexts.records import recorded_directions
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


class Copies(Group):
    """Copies of one member under `vmap`, each of which gets symbols of its own.

    Attributes:
      member: an algorithm that takes its symbols as `side`.
    """

    member: Any

    def symbols(self, grad: PyTree, side: PyTree) -> Array:
        """Returns the round's symbol for each copy."""
        raise NotImplementedError

    @property
    def span(self) -> Any:
        return self.member.span

    @property
    def tree(self) -> Any:
        """The member's strategy. In an addition, each member is a bettor with its own wealth."""
        return self.member.strategy if isinstance(self.member, CoinBettor) else self.member

    def spell_forest(self, combine: str, quantizers: Any, **keywords: tuple[Any, Any]) -> str:
        """Spells the call of `forest`."""
        if isinstance(self.member, CoinBettor):
            keywords |= self.member.keywords
        context = self.tree.context
        keywords |= {"symbols": (context.symbols, 2), "memory": (self.tree.span, None)}
        return call("forest", context.depth, quantizers, combine=(combine, "mixture"), **keywords)

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        memory = self.member.start(dim, dtype)
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self.size(dim),)), memory)

    def accepts(self, feedback: Feedback) -> Array:
        accepts = jax.vmap(lambda symbol: self.member.accepts(feedback.with_side(symbol)))
        return accepts(self.symbols(feedback.grad, feedback.cue.side)).all()

    def map(
        self, step: Step, memory: Memory, side: PyTree, grad: PyTree = None
    ) -> tuple[Memory, Array]:
        symbols = None if grad is None else self.symbols(grad, side)
        return jax.vmap(lambda *own: step(self.member, *own))(memory, symbols)

    def unstack(self, grads: PyTree, side: PyTree) -> list[tuple[Algorithm, PyTree]]:
        return [(self.member, own) for own in jax.vmap(self.symbols)(grads, as_side(side)).T]


class PerSide(Copies):
    """One copy for each of `count` symbols that the caller gives as `side`."""

    count: int = static()

    @property
    def name(self) -> str:
        return f"forest of {self.member.name} over {self.count} sides"

    @property
    def takes_side(self) -> bool:
        return True

    def spell(self, combine: str, **keywords: tuple[Any, Any]) -> str:
        return self.spell_forest(combine, None, **keywords, sides=(self.count, None))

    def size(self, dim: int) -> int:
        return self.count

    def symbols(self, grad: PyTree, side: PyTree) -> Array:
        need = f"this forest needs {self.count} symbols a round as side=, one for each tree"
        if side is None:
            raise ValueError(f"side is missing: {need}")
        with jax.numpy_dtype_promotion("standard"):  # A tuple may mix booleans and integers.
            symbols = jnp.asarray(side)
        if symbols.shape != (self.count,):
            raise ValueError(f"{need}, but got the shape {symbols.shape}")
        return symbols


class PerQuantizer(Copies):
    """One copy for each quantizer.

    Attributes:
      quantizers: a matrix of directions, a tuple of quantizers, or None for one along each axis.
    """

    quantizers: Array | tuple[Quantizer, ...] | None

    @property
    def name(self) -> str:
        return f"forest of {self.member.name}"

    @property
    def takes_side(self) -> bool:
        return False

    def spell(self, combine: str, **keywords: tuple[Any, Any]) -> str:
        return self.spell_forest(combine, self.quantizers, **keywords)

    def size(self, dim: int) -> int:
        return dim if self.quantizers is None else len(self.quantizers)

    def start(self, dim: int, dtype: np.dtype) -> Memory:
        if (shape := getattr(self.quantizers, "shape", (0, dim)))[1] != dim:
            raise ValueError(f"quantizers has shape {shape}, but there are {dim} parameters")
        return super().start(dim, dtype)

    def accepts(self, feedback: Feedback) -> Array:
        return super().accepts(feedback) | ~feedback.usable

    def quantizer_record(self, dim: int) -> str | None:
        """Describes all the quantizers for a checkpoint, as a quantizer does itself."""
        if isinstance(self.quantizers, tuple):
            records = [quantizer.quantizer_record(dim) for quantizer in self.quantizers]
            return None if None in records else ", ".join(map(str, records))
        if self.quantizers is None:
            return "every axis"
        return recorded_directions("directions", self.quantizers)

    def symbols(self, grad: PyTree, side: PyTree) -> Array:
        if isinstance(self.quantizers, tuple):
            found = jnp.stack([quantizer(grad) for quantizer in self.quantizers])
            # Of two symbols, a quantizer's 0 is neither. As a side it would be False, but 2 is not.
            return jnp.where(found == 0, 2, found) if self.tree.context.symbols == 2 else found
        vector = flatten(grad)
        if self.quantizers is None:
            return sign(vector)
        return sign(jnp.sum(self.quantizers.astype(vector.dtype) * vector[None], axis=1))
