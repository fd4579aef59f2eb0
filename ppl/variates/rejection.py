"""The loop that rejection samplers share."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .stream import Shape, child


def first_accepted(
    key: Array, propose: Callable[[Array, Array], tuple[Array, Array]], shape: Shape
) -> Array:
    """For each element, the first candidate that `propose` accepts.

    `propose` maps two keys to candidates and whether each is accepted. Callers replace invalid
    parameters beforehand, so that every element has a good chance in every round.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, x = state
        candidate, accepted = propose(child(key, index), child(key, index + 1))
        return index + 2, jnp.where(jnp.isnan(x) & accepted, candidate, x)

    start = jnp.zeros((), jnp.uint32), jnp.full(shape, jnp.nan, float)
    return lax.while_loop(lambda state: jnp.any(jnp.isnan(state[1])), attempt, start)[1]
