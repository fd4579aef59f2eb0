"""A change in the rate of a series of counts."""

from typing import Any

import jax.numpy as jnp

import ppl
from ppl import dist


@ppl.model
def change_point(m: Any, time: Any, y: Any = None) -> None:
    """Poisson counts with `rate[0]` up to the whole-numbered time `switch`, and `rate[1]` after."""
    switch = m.sample("switch", dist.DiscreteUniform(time.min(), time.max()))
    b = m.sample("b", dist.Exponential(0.1))
    rate = m.sample("rate", dist.Exponential(b), shape=2)
    m.observe("y", dist.Poisson(jnp.where(time <= switch, rate[0], rate[1])), y)
