"""Priors that several models share."""

from typing import Any

import jax.numpy as jnp

from ppl import dist


def standard_deviation(m: Any, name: str, guess: Any, shape: Any = ()) -> Any:
    """A weak conjugate prior, worth two observations at `guess`, on the parameter `name`2."""
    variance = m.sample(f"{name}2", dist.InverseGamma(1, guess**2), shape=shape)
    return m.record(name, jnp.sqrt(variance))
