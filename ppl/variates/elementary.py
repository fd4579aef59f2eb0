"""Logs and normal variates from arithmetic alone, which XLA vectorises.

On a CPU it calls the C library one element at a time for a double-precision sine, and before
JAX 0.12 for a log too. That would be most of the cost of a variate.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .stream import Shape, uniform

_SLOW_LOG = jax.__version_info__ < (0, 12)
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_RISE = [(-1) ** k / math.factorial(k + 1) for k in range(10)]
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """The constant term comes first. In Estrin's scheme the products do not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
    return polynomial(x * x, [a if b is None else a + b * x for a, b in pairs])


def shared(x: Array) -> Array:
    """A positive quotient or root that has several uses, which would otherwise end XLA's fusion."""
    return lax.abs(x)


def reduced(x: Array, less_one: Array | None = None) -> tuple[Array, Array]:
    """A positive, finite double as 2**power * (1 + excess), with an excess from -0.3 to 0.42.

    `less_one` is x - 1, which may hold more digits.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> 52
    excess = lax.bitcast_convert_type(bits - (power << 52), np.float64) - 1
    if less_one is not None:
        excess = lax.select(power == 0, less_one, excess)
    return power.astype(np.float64), excess


def series_log(x: Array, less_one: Array) -> Array:
    """The log of a positive, finite double x, given x - 1."""
    power, excess = reduced(x, less_one)
    s = excess * (1 / (excess + 2))
    return power * math.log(2) + s * polynomial(s * s, _ATANH)


def _by_series(x: Array) -> bool:
    return _SLOW_LOG and x.dtype == np.float64 and x.size > 8


@jax.custom_jvp
def log(x: Array) -> Array:
    """For positive, finite x only."""
    return series_log(x, x - 1) if _by_series(x) else jnp.log(x)


log.defjvps(lambda tangent, _, x: tangent / x)


def log1p(x: Array) -> Array:
    """For finite x above -1 only, and with no derivative."""
    return series_log(1 + x, x) if _by_series(x) else jnp.log1p(x)


def rise(x: Array) -> Array:
    """1 - exp(-x), for x of at least 0."""
    return jnp.where(x < 0.1, x * polynomial(x, _RISE), 1 - jnp.exp(-x))


def box_muller(u: Array, v: Array) -> Array:
    """A standard normal variate from two uniforms."""
    turn = v - 0.5
    return jnp.sqrt(-2 * log(u)) * turn * polynomial(turn * turn, _SINE)


def standard_normal(key: Array, shape: Shape) -> Array:
    """From the first two blocks of the key's stream."""
    return box_muller(uniform(key, shape, 0), uniform(key, shape, 1))
