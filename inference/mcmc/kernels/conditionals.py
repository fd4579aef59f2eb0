"""Gibbs updates that draw a block exactly from its full conditional."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ppl.execution.options import current
from ppl.execution.program import lift
from ppl.modeling.target import Params, Target
from ppl.variates import stream
from ppl.variates.categorical import categorical

from ...proposals import Joint, conform, takes_key
from .contract import FAULT, Kernel, State, Stats, built_in, select

FORMS = "a kernel, a function params -> distribution, or (key, params) -> draw"


@built_in("draw")
@dataclasses.dataclass(frozen=True, eq=False)
class Conditional(Kernel):
    """A draw from the conditional that the user wrote. `draw` takes a key and all the params."""

    draw: Callable[[Array, Params], Any]
    label: str

    @classmethod
    def of(cls, function: Callable[..., Any], label: str, whole: Target, block: Target) -> Self:
        what = f"The conditional of block {label!r}"
        keyed, like = takes_key(function, what, FORMS), block.pack(block.example())

        def draw(key: Array, params: Params) -> Any:
            point = whole.pack(params) if not whole.held else params
            if not keyed:
                return Joint(function(point), like, what).sample(key)
            return conform(function(key, point), like, what)

        return cls(lift(draw, stream.example_key(), block.held | block.example(), what=what), label)

    def step(self, key: Array, state: State, log_density: Any) -> tuple[State, Stats]:
        position = self.draw(key, log_density.held | log_density.unpack(state.position))
        inside = log_density.contains(log_density.unpack(position))
        fault = (
            f"{FAULT}The conditional of block {self.label!r} drew a value that is NaN or outside "
            "the block's support. Check its formula and its parameters."
        )
        position = select(inside, position, state.position)
        return State(position, log_density(position)), {"accept": jnp.ones(()), fault: ~inside}

    def _describe(self, states: list[State]) -> str:
        return "the given conditional"

    @property
    def _exact(self) -> bool:
        return True


@built_in()
@dataclasses.dataclass(frozen=True, eq=False)
class Enumerate(Kernel):
    """Draw each element of a finite integer parameter in turn, by weighing all its values."""

    levels: int
    memory: int = dataclasses.field(default_factory=lambda: current().memory)

    def step(self, key: Array, state: State, log_density: Any) -> tuple[State, Stats]:
        shape = state.position.shape
        low = log_density.support(log_density.free[0], {}).low
        low = jnp.broadcast_to(low, shape).ravel().astype(int)

        def update(i: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, nans = carry

            def weigh(value: Array) -> Array:
                return log_density(jnp.where(jnp.arange(x.size) == i, value, x).reshape(shape))

            room = self.memory // log_density.program.footprint
            heights = each_level(lambda k: weigh(low[i] + k), self.levels, room)
            level, possible = draw_level(stream.child(key, i), heights)
            x = x.at[i].set(jnp.where(possible, low[i] + level, x[i]))
            return x, nans + jnp.any(~(heights < jnp.inf))

        carry = (state.position.ravel(), jnp.zeros((), int))
        x, nans = lax.fori_loop(0, math.prod(shape), update, carry) if shape else update(0, carry)
        position = x.reshape(shape)
        return State(position, log_density(position)), {"accept": jnp.ones(()), "nan": nans}

    def _describe(self, states: list[State]) -> str:
        alone = ", one at a time since no independent groups were found" * bool(
            states[0].position.ndim
        )
        return f"exact, by enumeration of {self.levels} values{alone}"

    @property
    def _exact(self) -> bool:
        return True


def each_level(weigh: Callable[[Array], Array], levels: int, room: int) -> Array:
    """Stack `weigh(k)` for each level k, where `room` calls would fill the memory allowed."""
    if levels <= 4:
        return jnp.stack([weigh(jnp.array(k)) for k in range(levels)])
    if levels <= room // 4:
        return jax.vmap(weigh)(jnp.arange(levels))
    return lax.map(weigh, jnp.arange(levels), batch_size=max(1, room // 4))


def draw_level(key: Array, heights: Array) -> tuple[Array, Array]:
    """An index into the first axis of some log-weights, and whether any of them was usable."""
    heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)
    if len(heights) <= 8:  # in whole rows, which vectorise
        top = functools.reduce(jnp.maximum, heights)
        sums = list(itertools.accumulate(jnp.exp(row - top) for row in heights))
        point = stream.uniform(key, top.shape) * sums[-1]
        return sum(
            (total < point for total in sums[:-1]), jnp.zeros(top.shape, int)
        ), top > -jnp.inf
    top = heights.max(axis=0)
    weights = jnp.moveaxis(jnp.exp(heights - top), 0, -1)
    return categorical(key, weights, top.shape), top > -jnp.inf
