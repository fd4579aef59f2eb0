"""The Poisson mass function in a form that keeps its digits for huge counts."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def log_poisson(k: Any, mean: Any, log_mean: Any) -> Array:
    """log(mean**k * exp(-mean) / k!) for real k >= 0. `mean` may have underflowed."""
    large = k >= 15
    n = jnp.where(large, k, 15.0)
    excess, r = (mean - n) / n, (1 / n) ** 2
    near = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), log_mean - jnp.log(n))
    remainder = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / n
    stirling = n * (log_ratio - excess) - 0.5 * jnp.log(2 * math.pi * n) - remainder
    return jnp.where(large, stirling, k * log_mean - mean - lax.lgamma(k + 1.0))
