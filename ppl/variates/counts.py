"""Poisson, binomial and multinomial variates.

Means below 10 are drawn by inversion, and the others by Hörmann's (1993) transformed rejection.
Invalid parameters give -1, and a count too large for the integer type gives its largest value.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..execution.options import int_dtype
from .rejection import first_accepted
from .stirling import log_poisson
from .stream import Shape, child, uniform

_SMALL = 10.0


def _search(u: Array, first: Array, ratio: Callable[[Array], Array]) -> Array:
    """Invert a cdf, given the mass at 0 and the ratio of the mass at k + 1 to that at k."""

    def onward(left: Array, mass: Array) -> Array:
        # Rounding can leave the masses' total short of u, so stop once they are negligible.
        return (left > mass) & (mass > jnp.finfo(u.dtype).eps / 16)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, left, mass = state
        go = onward(left, mass)
        return k + go, left - mass, jnp.where(go, mass * ratio(k), 0.0)

    start = jnp.zeros_like(u), u, jnp.broadcast_to(first, u.shape)
    return lax.while_loop(lambda state: jnp.any(onward(*state[1:])), step, start)[0]


def _transformed_rejection(
    key: Array, shape: Shape, mean: Array, a: Array, b: Array, log_height: Callable[[Array], Array]
) -> Array:
    """Counts under the hat with constants `a` and `b`; `log_height` is the mass on its scale."""
    whole = jnp.floor(mean)

    def propose(first: Array, second: Array) -> tuple[Array, Array]:
        u = uniform(first, shape) - 0.5
        edge = 0.5 - jnp.abs(u)
        k = whole + jnp.floor((2 * a / edge + b) * u + (mean - whole))
        return k, (k >= 0) & (jnp.log(uniform(second, shape) / (a / edge**2 + b)) <= log_height(k))

    return first_accepted(key, propose, shape)


def _parameter(value: Any) -> Array:
    return lax.stop_gradient(jnp.asarray(value, float))


@jax.jit(static_argnums=2)
def poisson(key: Array, rate: Any, shape: Shape = ()) -> Array:
    rate = _parameter(rate)
    large = rate >= _SMALL
    low = jnp.where(large | (rate < 0), 0.0, rate)
    few = _search(uniform(key, shape), jnp.exp(-low), lambda k: low / (k + 1))

    mean = jnp.where(large, jnp.minimum(rate, 2.0 * jnp.iinfo(int_dtype()).max), 1e3)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    log_mean, log_area = jnp.log(mean), jnp.log(1.1239 + 1.1328 / (b - 3.4))

    def log_height(k: Array) -> Array:
        return jnp.where(large, log_poisson(k, mean, log_mean) - log_area, jnp.inf)

    many = _transformed_rejection(key, shape, mean + 0.43, 0.02483 * b - 0.059, b, log_height)
    return jnp.where(rate >= 0, jnp.where(large, many, few), -1).astype(int)


@jax.jit(static_argnums=3)
def binomial(key: Array, n: Any, p: Any, shape: Shape = ()) -> Array:
    n, p = _parameter(n), _parameter(p)
    valid = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    rare = jnp.minimum(p, 1 - p)
    large = valid & (n * rare >= _SMALL)
    low = jnp.where(valid & ~large, rare, 0.0)
    none = jnp.exp(n * jnp.log1p(-low))
    few = _search(uniform(key, shape), none, lambda k: (n - k) / (k + 1) * (low / (1 - low)))

    size, chance = jnp.where(large, n, 1e3), jnp.where(large, rare, 0.5)
    mean = size * chance
    sd = jnp.sqrt(mean * (1 - chance))
    b = 1.15 + 2.53 * sd

    def log_mass(k: Array) -> Array:
        """Up to a constant, as two Poisson counts with a fixed total."""
        rest = size - mean
        return log_poisson(k, mean, jnp.log(mean)) + log_poisson(size - k, rest, jnp.log(rest))

    top = log_mass(jnp.floor(mean + chance)) + jnp.log((2.83 + 5.1 / b) * sd)

    def log_height(k: Array) -> Array:
        return jnp.where(large, jnp.where(k <= size, log_mass(k) - top, -jnp.inf), jnp.inf)

    a = 0.0248 * b + 0.01 * chance - 0.0873
    k = jnp.where(large, _transformed_rejection(key, shape, mean + 0.5, a, b, log_height), few)
    return jnp.where(valid, jnp.where(p > 0.5, n - k, k), -1).astype(int)


@jax.jit(static_argnums=3)
def multinomial(key: Array, n: Any, p: Any, shape: Shape = ()) -> Array:
    """Counts of shape `shape + (K,)`, each binomial given those before it."""
    p = jnp.moveaxis(_parameter(p), -1, 0)
    rest = lax.cumsum(p, reverse=True)
    share = jnp.minimum(p / jnp.where(rest == 0, 1.0, rest), 1.0).at[-1].set(1.0)

    def step(left: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        count = binomial(child(key, item[0]), left, item[1], shape)
        return left - count, count

    start = jnp.broadcast_to(_parameter(n), shape)
    return jnp.moveaxis(lax.scan(step, start, (jnp.arange(len(p)), share))[1], 0, -1)
