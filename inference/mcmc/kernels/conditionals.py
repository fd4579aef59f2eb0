"""Gibbs updates that draw a block exactly from its full conditional."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ppl.execution.options import current
from ppl.execution.program import lift
from ppl.modeling.target import Params, Target
from ppl.variates import stream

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
    def of(cls, function: Callable[..., Any], label: str, whole: Target, block: Target) -> Kernel:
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


@built_in()
@dataclasses.dataclass(frozen=True, eq=False)
class Enumerate(Kernel):
    """Draw each element of a finite integer parameter in turn, by weighing all its values."""

    levels: int
    width: int  # how many values to weigh at once

    @classmethod
    def of(cls, block: Target, levels: int) -> Kernel:
        return cls(levels, max(1, min(levels, current().memory // 4 // block.program.footprint)))

    def step(self, key: Array, state: State, log_density: Any) -> tuple[State, Stats]:
        shape = state.position.shape
        low = log_density.support(log_density.free[0], {}).low
        low = jnp.broadcast_to(low, shape).ravel().astype(int)

        def update(i: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, nans = carry

            def weigh(value: Array) -> Array:
                return log_density(jnp.where(jnp.arange(x.size) == i, value, x).reshape(shape))

            values = low[i] + jnp.arange(self.levels)
            if self.width == self.levels:
                logits = jax.vmap(weigh)(values)
            else:
                logits = lax.map(weigh, values, batch_size=self.width)
            usable = logits < jnp.inf
            noise = jnp.log(stream.exponential(stream.child(key, i), (self.levels,)))
            scores = jnp.where(usable, logits - noise, -jnp.inf)  # Gumbel's trick
            best = jnp.where(jnp.max(scores) > -jnp.inf, low[i] + jnp.argmax(scores), x[i])
            return x.at[i].set(best), nans + jnp.any(~usable)

        carry = (state.position.ravel(), jnp.zeros((), int))
        x, nans = lax.fori_loop(0, math.prod(shape), update, carry) if shape else update(0, carry)
        position = x.reshape(shape)
        return State(position, log_density(position)), {"accept": jnp.ones(()), "nan": nans}

    def _describe(self, states: list[State]) -> str:
        return f"exact, by enumeration of {self.levels} values"
