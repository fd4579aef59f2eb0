"""A distribution restricted to a range."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...supports.base import Shape
from ...variates.truncated import truncated_normal
from ..continuous.normal import Normal
from ..logspace import Pair, from_smaller, log_add
from .limited import Limited
from .moments import integrated_moments, summed_moments
from .parts import between, invert, tails


class Truncated(Limited):
    """`base`, given that it lies from `low` to `high`, both included. `None` is no limit."""

    def _log_mass(self) -> Array:
        if self.low is None or self.high is None:
            mass = self._stop()[0] if self.low is None else self._start()[1]
        else:
            mass = between(self._start(), self._stop())
        return jnp.where(mass == -jnp.inf, jnp.nan, mass)

    def _at_atom(self, x: Array) -> Any:
        return self.base._at_atom(x)

    def _full_log_prob(self, x: Array) -> Array:
        # The base has dealt with values outside its own support, and with NaN.
        log_p = self.base.log_prob(x)
        if self.low is not None:
            log_p = jnp.where(x < self.low, -jnp.inf, log_p)
        if self.high is not None:
            log_p = jnp.where(x > self.high, -jnp.inf, log_p)
        return self._batched(log_p - self._log_mass())

    def _sample(self, key: Array, shape: Shape) -> Array:
        if type(self.base) is not Normal:
            return super()._sample(key, shape)
        return truncated_normal(key, self.base.loc, self.base.scale, *self._ends(), shape)

    def _log_tails(self, x: Array) -> Pair:
        here, mass = tails(self.base, x), self._log_mass()
        return from_smaller(between(self._start(), here) - mass, between(here, self._stop()) - mass)

    def _invert(self, lower: Array, upper: Array) -> Array:
        mass = self._log_mass()
        lower, upper = (
            log_add(self._start()[0], lower + mass),
            log_add(self._stop()[1], upper + mass),
        )
        return jnp.where(
            jnp.isnan(mass), jnp.nan, self._clip(invert(self.base, *from_smaller(lower, upper)))
        )

    def _moments(self) -> Pair:
        return summed_moments(self) if self._discrete else integrated_moments(self)
