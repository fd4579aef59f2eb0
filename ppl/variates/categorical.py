"""Draws from a finite table of probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .stream import Shape, uniform


def pick(table: Array, index: Array) -> Array:
    """Entry `index`, which must be in range, of each row of `table`. The two broadcast."""
    ndim = max(table.ndim, index.ndim + 1)
    table, index = jnp.array(table, ndmin=ndim), jnp.array(index[..., None], ndmin=ndim)
    return jnp.take_along_axis(table, index, axis=-1, mode="promise_in_bounds")[..., 0]


@jax.jit(static_argnums=2)
def categorical(key: Array, weights: Any, shape: Shape = ()) -> Array:
    """Indices into the last axis of `weights`, which need not sum to 1."""
    total = jnp.cumsum(jnp.asarray(weights, float), axis=-1)
    target, last = uniform(key, shape) * total[..., -1], total.shape[-1] - 1
    if last < 4 or target.size * total.shape[-1] <= max(total.size, 4096):
        return jnp.sum(total[..., :-1] < target[..., None], axis=-1, dtype=int)

    # Rows that many draws share are searched by halving, with no array of draws by categories.
    def halve(i: Array, index: Array) -> Array:
        ahead = jnp.minimum(index + (1 << (last.bit_length() - 1 - i)), last)
        return jnp.where(pick(total, ahead - 1) < target, ahead, index)

    return jax.lax.fori_loop(0, last.bit_length(), halve, jnp.zeros(target.shape, int))
