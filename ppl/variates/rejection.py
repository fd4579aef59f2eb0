"""The loop that rejection samplers share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .stream import Shape, child, uniform

# From this size on, gathering the stragglers saves more time than it takes to compile.
_LARGE = 2**17


def first_accepted(
    key: Array,
    propose: Callable[..., tuple[Array, Array]],
    parameters: Sequence[Array],
    shape: Shape,
    wanted: Any = True,
) -> Array:
    """For each wanted element, the first candidate that `propose` accepts.

    `propose(u, v, *parameters)` maps two uniforms to a candidate and whether it is accepted.
    Callers must not want an element with invalid parameters, which might never be accepted.
    """

    def rounds(index: Array, x: Array, values: Sequence[Array], leave: int) -> tuple[Array, Array]:
        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, x = state
            u, v = uniform(child(key, index), (2, *x.shape))
            candidate, accepted = propose(u, v, *values)
            return index + 1, jnp.where(jnp.isnan(x) & accepted, candidate, x)

        return lax.while_loop(lambda state: jnp.isnan(state[1]).sum() > leave, attempt, (index, x))

    size = math.prod(shape)
    leave = size // 12 if size >= _LARGE else 0
    pending = jnp.where(wanted, jnp.full(shape, jnp.nan, float), 0.0)
    index, x = rounds(jnp.zeros((), jnp.uint32), pending, parameters, leave)
    if not leave:
        return x
    (places,) = jnp.nonzero(jnp.isnan(x).ravel(), size=leave, fill_value=size)
    theirs = [
        jnp.broadcast_to(v, shape).ravel().take(places, mode="clip") if v.ndim else v
        for v in parameters
    ]
    _, rest = rounds(index, jnp.where(places < size, jnp.nan, jnp.zeros(leave)), theirs, 0)
    return x.ravel().at[places].set(rest, mode="drop").reshape(shape)
