"""What ABC runs: draw parameters, simulate data from them, and summarise it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.data import as_array, intake, refuse_missing
from ppl.dist import Distribution
from ppl.errors import DataError, ModelError, TracingError, brief
from ppl.execution.compiling import call
from ppl.execution.executor import replicate
from ppl.execution.graph import trace
from ppl.execution.options import int_dtype
from ppl.execution.program import Program, lift
from ppl.modeling.context import _as_mask
from ppl.modeling.model import Model
from ppl.modeling.simulation import Simulator, simulator
from ppl.variates import stream

from ..proposals import Joint, point_of

# From a key to a point and the data that it gives.
Simulate = Callable[[Array], tuple[Any, Any]]
_HOST = "For a simulator written in NumPy or plain Python, pass host=True."


class Source(NamedTuple):
    """`run(first, count)` gives points, flat summaries, and any distances of the user's own."""

    run: Callable[[int, int], tuple[Any, Any, Any]]
    observed: Any  # the flat summary of the data
    row_bytes: int


class _Reader(Simulator):
    """Notes the data of each observed term. It asks no distribution of them for a density."""

    def __init__(self, key: Array) -> None:
        super().__init__(key, {}, False)
        self.data: dict[str, Any] = {}

    def observe(
        self, name: str, dist: Distribution, value: Any, mask: Any = None, *, impute: bool = False
    ) -> Any:
        if value is None:
            raise DataError(f"The data for {name!r} is None. Pass it when you call the model.")
        drawn, data = super().observe(name, dist, value), as_array(name, value)
        if drawn.size != data.size:
            raise ModelError(
                f"The data for {name!r} has shape {data.shape} but its simulations have shape "
                f"{drawn.shape}. Each observation needs one distribution."
            )
        if impute:
            mask = ~jnp.isnan(data)
        rows = data.shape[: data.ndim - len(dist.event_shape)]
        self.data[name] = data, None if mask is None else _as_mask(name, mask, rows)
        return drawn


def from_model(model: Model) -> tuple[Simulate, Any, list[str]]:
    """Also its data, less any masked rows, and the names of its parameters in order."""
    program, names = simulator(model, {})

    def read(key: Array) -> Any:
        model._body(m := _Reader(key), model._data)
        names[:] = [name for name in m.drawn if name not in m.data]
        return m.data

    nodes = trace(read, stream.example_key(), what=f"The function {model._name!r}").output
    if not nodes or not names:
        raise ModelError(f"abc needs {model._name!r} to call both m.sample and m.observe.")
    if not all(node.known for node in jax.tree.leaves(nodes)):
        raise ModelError(f"What {model._name!r} observes, and its masks, must be data alone.")

    def compared(values: Mapping[str, Any]) -> Any:
        data = {}
        for name, (value, mask) in nodes.items():
            data[name] = values[name].reshape(value.shape)[() if mask is None else mask.value]
        return data if len(data) > 1 else data[name]

    def simulate(key: Array) -> tuple[Any, Any]:
        values = program(key, {})
        return {name: values[name] for name in names}, compared(values)

    return simulate, compared({name: value.value for name, (value, _) in nodes.items()}), names


def from_function(function: Callable[..., Any], prior: Any, data: Any) -> tuple[Simulate, Any]:
    point, data = point_of(prior, "prior"), _plain(intake("data", data), as_array)
    joint = Joint(prior, point, "prior")

    def arrays(key: Array, point: Any) -> Any:
        return _plain(function(key, point), lambda _, x: jnp.asarray(x))

    try:
        program = lift(arrays, stream.example_key(), point, what="The simulator")
    except TracingError as error:
        raise TracingError(f"{error} {_HOST}") from error
    except (AttributeError, TypeError) as error:
        raise ModelError(
            f"The simulator must be a JAX function (key, point) -> data, but: {error}. {_HOST}"
        ) from error
    if 0 not in program.reads(program.code.output):
        # Noise from elsewhere would be drawn once, while tracing, and shared by every simulation.
        raise ModelError(f"The simulator must take its randomness from its key. {_HOST}")
    made, given = (jax.tree.map(lambda x: x.shape, tree) for tree in (program.output, data))
    if made != given:
        raise DataError(f"data has shape {given}, but the simulator returns shape {made}.")

    def simulate(key: Array) -> tuple[Any, Any]:
        point = joint.sample(stream.child(key, 0))
        return point, program(stream.child(key, 1), point)

    return simulate, data


def _plain(value: Any, convert: Callable[[str, Any], Any]) -> Any:
    """An array, or a dict of them."""
    if isinstance(value, Mapping):
        return {name: _plain(part, convert) for name, part in value.items()}
    return convert("data", value)


def _flat(summary: Any, xp: Any) -> Any:
    parts = [xp.ravel(xp.asarray(part, float)) for part in jax.tree.leaves(summary)]
    if not sum(part.size for part in parts):
        raise ModelError(f"summary must return a number, or arrays of them; got {summary!r}.")
    return xp.concatenate(parts)


def _checked(observed: Any) -> Any:
    if not np.isfinite(observed).all():
        raise DataError(f"The summary of the data is {brief(observed)}. It must be finite.")
    return observed


def _one(program: Program, words: Array, first: Array, i: Array) -> Any:
    return program(stream.child(stream.as_key(words), first + i))


def _runner(program: Program, words: Any) -> Callable[[int, int], Any]:
    def run(first: int, count: int) -> Any:
        args, size = (program, words, np.asarray(first, int_dtype())), program.footprint
        return replicate(_one, args, count, item_bytes=size, label="simulations", progress=False)

    return run


def _bytes(tree: Any) -> int:
    return sum(8 * leaf.size for leaf in jax.tree.leaves(tree))


def compiled_source(
    simulate: Simulate, data: Any, summary: Any, distance: Any, words: Any
) -> Source:
    for part in jax.tree.leaves(data):
        refuse_missing("data", part)

    def summarise(data: Any) -> Any:
        found = summary(data)
        return jnp.asarray(found) if isinstance(found, list) else found

    observed = call(Program.__call__, lift(summarise, data, what="summary"), data, style="brief")

    def one(key: Array) -> tuple[Any, Array, Any]:
        point, made = simulate(key)
        found = summarise(made)
        own = None if distance is None else _number(distance(found, observed), jnp)
        return point, _flat(found, jnp), own

    program = lift(one, stream.example_key(), what="summary or distance")
    return Source(_runner(program, words), _checked(_flat(observed, np)), _bytes(program.output))


def host_source(
    function: Callable[..., Any], prior: Any, data: Any, summary: Any, distance: Any, words: Any
) -> Source:
    """Only the prior is compiled. Simulation i gets a NumPy generator of its own."""
    example = point_of(prior, "prior")
    program = lift(Joint(prior, example, "prior").sample, stream.example_key(), what="prior")
    refuse_missing("data", data := intake("data", data))
    observed = summary(data)
    flat, draw = _checked(_flat(_plain(observed, lambda _, x: x), np)), _runner(program, words)

    def run(first: int, count: int) -> tuple[Any, Any, Any]:
        points, rows, own = draw(first, count), np.empty((count, len(flat))), np.empty(count)
        for i in range(count):
            point = jax.tree.map(lambda x, i=i: x[i].copy(), points)
            made = function(np.random.default_rng([*words, 2, first + i]), point)
            # In the data's form, since a frame has another order and another std than its arrays.
            found = summary(intake("The simulator's result", made))
            if (row := _flat(_plain(found, lambda _, x: x), np)).shape != flat.shape:
                raise ModelError(
                    f"The summary has {len(row)} numbers at {brief(point)}, and {len(flat)} for "
                    "the data. Pass a summary= whose length is always the same."
                )
            rows[i], own[i] = row, 0 if distance is None else _number(distance(found, observed), np)
        return points, rows, None if distance is None else own

    return Source(run, flat, _bytes((example, flat)))


def _number(value: Any, xp: Any) -> Any:
    if (value := xp.asarray(value, float)).size != 1:
        raise ModelError(f"distance must return one number, got shape {value.shape}.")
    return value.reshape(())
