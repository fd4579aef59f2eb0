"""Update many integers at once, in groups whose members are conditionally independent.

One evaluation of the log-density's cells gives every member's conditional at one value, so a sweep
of N elements with K values costs O(NK).
"""

import dataclasses
from typing import Any, NamedTuple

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


class Group(NamedTuple):
    members: Any  # flat indices into the parameter; None for all, in order
    # For each array of cells, the cells of each member: (most, members), padded with an index past
    # the end. None where cell i is simply member i's.
    cells: tuple[Any, ...]


@built_in("groups", "places")
@dataclasses.dataclass(frozen=True, eq=False)
class Groups(Kernel):
    """With `levels`, each member is drawn exactly. Without, it takes a random-walk step."""

    groups: tuple[Group, ...]
    places: Any  # for each element, its group and its place in that
    slots: tuple[int, ...]
    terms: tuple[int, ...]
    levels: int | None
    memory: int

    @classmethod
    def of(
        cls, owners: dict[int, Any], terms: list[int], colours: Any, levels: int | None
    ) -> Kernel:
        places, groups = np.zeros(len(colours), np.int32), []
        for number in range(colours.max() + 1):
            members = np.flatnonzero(colours == number).astype(np.int32)
            places[members] = np.arange(len(members))
            tables = [_table(part, colours == number, places) for part in owners.values()]
            groups.append(Group(members if colours.any() else None, tuple(tables)))
        where = (colours.astype(np.int32), places)
        return cls(tuple(groups), where, tuple(owners), tuple(terms), levels, current().memory)

    def init(self, log_density: Any, position: Any) -> State:
        state = super().init(log_density, position)
        return state if self.levels else state._replace(tuning=jnp.ones(state.position.size))

    def step(self, key: Array, state: State, log_density: Any) -> tuple[State, Stats]:
        avals = log_density.program.code.avals
        weights = jax.grad(self._total)(
            [jnp.zeros(avals[slot][0]) for slot in self.slots], log_density
        )
        x, nans = state.position.ravel(), jnp.zeros((), int)
        accepts = jnp.ones(x.size)
        for number in range(len(self.groups)):
            view, own_key = _View(self, number, log_density, weights), stream.child(key, number)
            if self.levels:
                x, heights = view.draw(own_key, x, self.levels)
            else:
                x, heights, accept = view.walk(own_key, x, state.tuning)
                accepts = view.put(accept, accepts)
            nans += jnp.any(~(heights < jnp.inf))
        stats = {"accept": accepts.mean(), "nan": nans} | (
            {} if self.levels else {"_each": accepts}
        )
        position = x.reshape(state.position.shape)
        return State(position, log_density(position), None, state.tuning), stats

    def _total(self, cells: list[Array], target: Target) -> Array:
        """The log-density from its cells, in which it is linear. Integer steps are done on reals."""
        values = dict(zip(self.slots, cells, strict=True))
        for step in target.program.needs(self.terms, self.slots):
            if not values.keys().isdisjoint(step.inputs):
                operands = [
                    values[s] if s in values else target.at_slots([s], {})[0] for s in step.inputs
                ]
                numbers = _NUMBERS.get(step.primitive.name, slice(None))
                operands[numbers] = [jnp.asarray(x, float) for x in operands[numbers]]
                types = step.params.keys() & {"new_dtype", "preferred_element_type"}
                params = step.params | dict.fromkeys(types, float_dtype())
                values.update(
                    zip(step.outputs, bind(step.primitive, params, operands), strict=True)
                )
        return sum((jnp.sum(values[slot]) for slot in self.terms), jnp.zeros(()))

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
        if len(self.groups) == 1:
            return f"{how}, all together since they are conditionally independent"
        return f"{how}, in {len(self.groups)} conditionally independent groups"


class _View:
    """One group's conditionals, given the other parameters. Arrays of all elements are flat."""

    def __init__(self, kernel: Groups, number: int, target: Target, weights: list[Array]) -> None:
        self.kernel, self.target, self.weights = kernel, target, weights
        self.group, self.mine = kernel.groups[number], kernel.places[0] == number
        self.support: Any = target.support(target.free[0], {})

    def own(self, values: Array) -> Array:
        if self.group.members is None:
            return values
        return values.at[self.group.members].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def put(self, values: Array, into: Array) -> Array:
        if self.group.members is None:
            return values
        spread = values.at[self.kernel.places[1]].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(self.mine, spread, into)

    def weigh(self, x: Array) -> Array:
        """Each member's conditional log-density at its value in `x`."""
        x = x.reshape(self.support.shape)
        cells = self.target.at_slots(self.kernel.slots, {self.target.free[0]: self.support.clip(x)})
        height = jnp.zeros(())
        for cell, weight, table in zip(cells, self.weights, self.group.cells, strict=True):
            parts = jnp.where(weight == 0, 0.0, weight * cell).ravel()
            if table is not None:
                picked = jnp.asarray(parts).at[table].get(mode="clip", wrap_negative_indices=False)
                parts = jnp.where(table < parts.size, picked, 0.0).sum(axis=0)
            height = height + parts
        return jnp.where(self.own(self.support.contains(x).ravel()), height, -jnp.inf)

    def draw(self, key: Array, x: Array, levels: int) -> tuple[Array, Array]:
        low = jnp.broadcast_to(self.support.low, self.support.shape).ravel().astype(int)

        def at_level(k: Array) -> Array:
            return self.weigh(
                low + k if self.group.members is None else jnp.where(self.mine, low + k, x)
            )

        heights = each_level(at_level, levels, self.kernel.memory // self.target.program.footprint)
        level, possible = draw_level(key, heights)
        return self.put(jnp.where(possible, self.own(low) + level, self.own(x)), x), heights

    def walk(self, key: Array, x: Array, widths: Array) -> tuple[Array, Array, Array]:
        (step_key, test_key), present = stream.split(key), self.own(x)
        noise = self.own(widths) * stream.normal(step_key, present.shape)
        moved = present + (jnp.sign(noise) * jnp.ceil(jnp.abs(noise))).astype(int)
        heights = jax.vmap(self.weigh)(jnp.stack([x, self.put(moved, x)]))
        accept = jnp.where(
            heights[1] < jnp.inf, jnp.exp(jnp.minimum(heights[1] - heights[0], 0)), 0
        )
        taken = stream.uniform(test_key, present.shape) < accept
        return self.put(jnp.where(taken, moved, present), x), heights, accept


def _table(owners: np.ndarray, chosen: np.ndarray, places: np.ndarray) -> Any:
    flat = owners.reshape(len(owners), -1)
    mine = (flat >= 0) & chosen[flat]
    cells, count = np.nonzero(mine)[1], int(chosen.sum())
    members = places[flat[mine]]
    order = np.argsort(members, kind="stable")
    cells, members = cells[order], members[order]
    if (
        flat.shape[1] == count
        and np.array_equal(cells, np.arange(count))
        and np.array_equal(cells, members)
    ):
        return None
    depth = np.arange(len(members)) - np.searchsorted(members, members)
    table = np.full((depth.max(initial=0) + 1, count), flat.shape[1], np.int32)
    table[depth, members] = cells
    return table
