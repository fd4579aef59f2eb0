"""Update many integers at once, in groups whose members are conditionally independent.

One evaluation of the log-density's cells gives every member's conditional at one value, so a sweep
of N elements with K values costs O(NK).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.execution.folding import bind
from ppl.execution.options import current, float_dtype
from ppl.modeling.target import Target
from ppl.variates import stream

from .conditionals import draw_level, each_level
from .contract import Clock, Kernel, State, Stats, built_in

# Which operands of an operation are numbers, as against indices and conditions.
_NUMBERS = {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
}


@built_in("colours", "scattered")
@dataclasses.dataclass(frozen=True, eq=False)
class Groups(Kernel):
    """With `levels`, each member is drawn exactly. Without, it takes a random-walk step."""

    colours: Any  # each element's group
    count: int
    # For each array of cells, by slot, the ways in which its cells belong to elements. One is the
    # padding that aligns it with the parameter; another is an array of owners, or -1 for none.
    aligned: tuple[tuple[int, Any], ...]
    scattered: dict[int, list[Any]]
    terms: tuple[int, ...]
    levels: int | None
    memory: int

    @classmethod
    def of(
        cls, owners: dict[int, Any], terms: list[int], colours: Any, levels: int | None
    ) -> Kernel:
        aligned, scattered = [], {slot: list[Any]() for slot in owners}
        for slot, layers in owners.items():
            for layer in layers:
                if (padding := _padding(np.asarray(layer), colours.shape)) is None:
                    scattered[slot].append(np.array(layer))
                else:
                    aligned.append((slot, padding))
        count, memory = int(colours.max()) + 1, current().memory
        return cls(
            colours.astype(np.int8), count, tuple(aligned), scattered, tuple(terms), levels, memory
        )

    def init(self, log_density: Any, position: Any) -> State:
        state = super().init(log_density, position)
        return state if self.levels else state._replace(tuning=jnp.ones(state.position.shape))

    def step(self, key: Array, state: State, log_density: Any) -> tuple[State, Stats]:
        target, weigh = log_density, self._weigher(log_density)
        low = target.support(target.free[0], {}).low

        def update(number: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, accepts, nans = carry
            mine = self.colours == number if self.count > 1 else True
            own_key = stream.child(key, number)
            if self.levels:
                first, room = (
                    jnp.broadcast_to(low, x.shape).astype(int),
                    self.memory // target.program.footprint,
                )
                heights = each_level(
                    lambda k: weigh(jnp.where(mine, first + k, x)), self.levels, room
                )
                level, taken, broken = draw_level(own_key, heights)
                new = first + level
            else:
                step_key, test_key = stream.split(own_key)
                noise = state.tuning * stream.normal(step_key, x.shape)
                new = x + (jnp.sign(noise) * jnp.ceil(jnp.abs(noise))).astype(int)
                heights = jax.vmap(weigh)(jnp.stack([x, jnp.where(mine, new, x)]))
                ratio = jnp.exp(jnp.minimum(heights[1] - heights[0], 0))
                accepts = jnp.where(mine, jnp.where(heights[1] < jnp.inf, ratio, 0), accepts)
                taken, broken = stream.uniform(test_key, x.shape) < accepts, ~(heights[1] < jnp.inf)
            return (
                jnp.where(mine & taken, new, x),
                accepts,
                nans + jnp.any(mine & broken),
            )

        carry = (
            state.position,
            jnp.ones(() if self.levels else state.position.shape),
            jnp.zeros((), int),
        )
        x, accepts, nans = jax.lax.fori_loop(0, self.count, update, carry)
        return State(x, target(x), None, state.tuning), {
            "accept": accepts.mean(),
            "nan": nans,
            "_each": accepts,
        }

    def _weigher(self, target: Target) -> Callable[[Array], Array]:
        """A function that gives, for each element, the sum of the cells that involve it."""
        (name,), slots, avals = target.free, list(self.scattered), target.program.code.avals
        support: Any = target.support(name, {})
        zeros = {slot: jnp.zeros(avals[slot][0]) for slot in slots}
        weights = jax.grad(total_of_cells)(zeros, target, self.terms)

        def weigh(x: Array) -> Array:
            cells = dict(zip(slots, target.at_slots(slots, {name: support.clip(x)}), strict=True))
            parts = {s: jnp.where(weights[s] == 0, 0.0, weights[s] * cells[s]) for s in slots}
            height = jnp.zeros(x.size)
            for slot, layers in self.scattered.items():
                for owners in layers:
                    height = height.at[owners].add(
                        parts[slot], mode="drop", wrap_negative_indices=False
                    )
            height = height.reshape(x.shape) + sum(
                jnp.pad(parts[s], pad) for s, pad in self.aligned
            )
            return jnp.where(support.contains(x), height, -jnp.inf)

        return weigh

    def adapt(self, state: State, stats: Stats, clock: Clock) -> State:
        if self.levels:
            return state
        widths = state.tuning * jnp.exp(3 * (clock.step + 5) ** -0.5 * (stats["_each"] - 0.44))
        return state._replace(tuning=jnp.clip(widths, 0.5, 1e8))

    @property
    def _exact(self) -> bool:
        return self.levels is not None

    def _describe(self, states: list[State]) -> str:
        how = (
            f"exact, by enumeration of {self.levels} values"
            if self.levels
            else "integer random walk"
        )
        if self.count == 1:
            return f"{how}, all together since they are conditionally independent"
        return f"{how}, in {self.count} conditionally independent groups"


def total_of_cells(cells: dict[int, Array], target: Target, terms: Sequence[int]) -> Array:
    """The sum of `terms` from their cells, in which it is linear. Integer steps run on reals."""
    values = dict(cells)
    for step in target.program.needs(terms, cells):
        if not values.keys().isdisjoint(step.inputs):
            operands = [
                values[s] if s in values else target.at_slots([s], {})[0] for s in step.inputs
            ]
            numbers = _NUMBERS.get(step.primitive.name, slice(None))
            operands[numbers] = [jnp.asarray(x, float) for x in operands[numbers]]
            types = step.params.keys() & {"new_dtype", "preferred_element_type"}
            params = step.params | dict.fromkeys(types, float_dtype())
            values.update(zip(step.outputs, bind(step.primitive, params, operands), strict=True))
    return sum((jnp.sum(values[slot]) for slot in terms), jnp.zeros(()))


def _padding(owners: np.ndarray, shape: tuple[int, ...]) -> Any:
    """If the owners are a box cut from the parameter, its margins, which spare a scatter."""
    if owners.ndim != len(shape) or not owners.size or owners.flat[0] < 0:
        return None
    spans = [
        (int(a), int(a) + n)
        for a, n in zip(np.unravel_index(owners.flat[0], shape), owners.shape, strict=True)
    ]
    box = np.arange(np.prod(shape)).reshape(shape)[tuple(slice(*span) for span in spans)]
    if not np.array_equal(box, owners):
        return None
    return tuple((start, size - stop) for (start, stop), size in zip(spans, shape, strict=True))
