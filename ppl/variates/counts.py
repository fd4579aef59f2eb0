"""Poisson, binomial and multinomial variates.

Means below 10 are drawn by inversion, and the others by Hörmann's (1993) transformed rejection.
Invalid parameters give -1, and a count too large for the integer type gives its largest value.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
        return (left > mass) & (mass > np.finfo(u.dtype).eps / 16)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, left, mass = state
        go = onward(left, mass)
        return k + go, left - mass, jnp.where(go, mass * ratio(k), 0.0)

    start = jnp.zeros_like(u), u, jnp.broadcast_to(first, u.shape)
    return lax.while_loop(lambda state: jnp.any(onward(*state[1:])), step, start)[0]


def _under_hat(u: Array, v: Array, centre: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """A count from the hat with constants `a` and `b`, and the log of a height below the hat."""
    whole, edge = jnp.floor(centre), 0.5 - jnp.abs(u - 0.5)
    k = whole + jnp.floor((2 * a / edge + b) * (u - 0.5) + (centre - whole))
    return k, jnp.log(v / (a / edge**2 + b))


def _propose_poisson(u: Array, v: Array, mean: Array) -> tuple[Array, Array]:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    area = 1.1239 + 1.1328 / (b - 3.4)
    k, height = _under_hat(u, v * area, mean + 0.43, 0.02483 * b - 0.059, b)
    return k, (k >= 0) & (height <= log_poisson(k, mean, jnp.log(mean)))


def _log_binomial(k: Array, n: Array, p: Array) -> Array:
    """The log mass up to a constant, as two Poisson counts with a fixed total."""
    mean, rest = n * p, n - n * p
    return log_poisson(k, mean, jnp.log(mean)) + log_poisson(n - k, rest, jnp.log(rest))


def _propose_binomial(u: Array, v: Array, n: Array, p: Array, top: Array) -> tuple[Array, Array]:
    sd = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    area = (2.83 + 5.1 / b) * sd
    k, height = _under_hat(u, v * area, n * p + 0.5, 0.0248 * b + 0.01 * p - 0.0873, b)
    return k, (k >= 0) & (k <= n) & (height <= _log_binomial(k, n, p) - top)


def _parameter(value: Any) -> Array:
    return lax.stop_gradient(jnp.asarray(value, float))


@jax.jit(static_argnums=2)
def poisson(key: Array, rate: Any, shape: Shape = ()) -> Array:
    rate = _parameter(rate)
    large = rate >= _SMALL
    low = jnp.where(large | (rate < 0), 0.0, rate)
    few = _search(uniform(key, shape), jnp.exp(-low), lambda k: low / (k + 1))
    mean = jnp.minimum(rate, 2.0 * np.iinfo(int_dtype()).max)
    many = first_accepted(key, _propose_poisson, [mean], shape, large)
    return jnp.where(rate >= 0, jnp.where(large, many, few), -1).astype(int)


@jax.jit(static_argnums=3)
def binomial(key: Array, n: Any, p: Any, shape: Shape = ()) -> Array:
    n, p = _parameter(n), _parameter(p)
    valid = (
        (n >= 0)
        & (n <= float(np.iinfo(int_dtype()).max))
        & (n == jnp.floor(n))
        & (p >= 0)
        & (p <= 1)
    )
    rare = jnp.minimum(p, 1 - p)
    large = valid & (n * rare >= _SMALL)
    low = jnp.where(valid & ~large, rare, 0.0)
    none = jnp.exp(n * jnp.log1p(-low))
    few = _search(uniform(key, shape), none, lambda k: (n - k) / (k + 1) * (low / (1 - low)))
    top = _log_binomial(jnp.floor((n + 1) * rare), n, rare)
    k = jnp.where(large, first_accepted(key, _propose_binomial, [n, rare, top], shape, large), few)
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
