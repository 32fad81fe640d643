"""The state of `rate_free`. The names of its fields are a stored format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ctw_jax._numerics.flattening import root
from ctw_jax._numerics.pytrees import PyTree
from ctw_jax.optim.rate_free import paths
from ctw_jax.optim.rate_free.gradient_scale import GradientScale, Spikes
from ctw_jax.optim.rate_free.rate_floor import Progress
from ctw_jax.optim.rate_free.rates import Rates
from ctw_jax.optim.rate_free.sign_tree import CONTEXTS, SignTree

LEAST_DIRECTION = 0.02  # A shorter direction than this is dying out, and is stretched no further.


class Statistics(NamedTuple):
    """The few numbers that are kept for a parameter array.

    The rule gets those of all arrays at once, stacked along a last axis.

    Attributes:
      square: the mean square of the base's direction, by which that is brought to the rate.
      unit: the base's step for a gradient of 1, with its sign. It is 0 until there is a gradient.
      checksum: as measured at the last gradient.
      displacement: as last measured.
    """

    slow: Rates
    fast: SignTree
    gradient: GradientScale
    spikes: Spikes
    progress: Progress
    square: Array
    unit: Array
    checksum: Array
    displacement: Array

    @property
    def length(self) -> Array:
        """What the base's direction is divided by, to bring it to a root mean square of 1."""
        return jnp.maximum(root(self.square), LEAST_DIRECTION * jnp.abs(self.unit))

    @classmethod
    def zeros(cls, dtype: Any) -> "Statistics":
        """Those of one array before the first step."""

        def numbers(count: int, *shape: int) -> list[Array]:
            return [jnp.zeros(shape, dtype) for _ in range(count)]

        def blank(kind: Any) -> Any:
            return kind(*numbers(len(kind._fields)))

        tree = SignTree(*numbers(3, CONTEXTS), *numbers(4))
        return cls(blank(Rates), tree, *map(blank, (GradientScale, Spikes, Progress)), *numbers(4))


class RateFreeState(NamedTuple):
    """The state of `ctw_adam`, of `ctw_soap` and of `rate_free`.

    Attributes:
      count: the number of steps.
      skipped: how many gradient values were NaN or inf, and were taken as 0.
      base: the state of the base transformation.
      mean: the running mean of the parameters.
      history: one byte for each coordinate, with the recent signs of its gradient.
      statistics: a few named numbers for each parameter array, in dicts under its path.
    """

    count: Array  # type: ignore[assignment]  # This is optax's name, though tuple has a method.
    skipped: Array
    base: optax.OptState
    mean: PyTree
    history: PyTree
    statistics: PyTree

    @property
    def kind(self) -> str:
        """The name by which a checkpoint knows this state."""
        return "rate_free"

    @property
    def rates(self) -> PyTree:
        """The learned rates, as a pytree like the parameters with one number for each array.

        A rate is the root mean square of the array's steps along the base's direction, before
        `schedule` scales them. It is 0 until the first update.
        """
        rates = [own.slow.rate for own in paths.listed(self.mean, self.statistics)]
        return jax.tree.unflatten(jax.tree.structure(self.mean), rates)

    def restored(self, arrays: PyTree) -> "RateFreeState":
        """Opens a stored state of the same optimizer, in whichever form a release stored it.

        `load` does this by itself. With Orbax, restore the arrays with no target, and pass them to
        this method of a fresh state.

        Args:
          arrays: the stored arrays of this state, nested as Orbax gives them.

        Returns:
          The state that they hold.

        Raises:
          ValueError: if they are not those of a state like this one.
        """
        from ctw_jax import upgrades

        return upgrades.opened(self, arrays)
