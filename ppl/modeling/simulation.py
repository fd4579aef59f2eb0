"""Run a model forwards: draw whatever is not given, observations included."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import dist as distributions
from ..data import as_array
from ..dist import Distribution
from ..errors import ModelError
from ..execution.graph import Graph, trace
from ..execution.program import Program, extract
from ..supports import Ordered, Support
from ..supports.scalars import Bounded
from ..variates import stream
from .context import Context, check_distribution
from .indexing import check_indices
from .model import Model
from .target import Params


class Simulator(Context):
    """With `resized` data, an observed value no longer says how many to draw."""

    def __init__(self, key: Array, params: Params, resized: bool) -> None:
        super().__init__()
        self._key, self._params, self._resized = key, params, resized
        self.drawn: dict[str, Array] = {}
        self.confined: dict[str, Any] = {}  # for such a prior, values that must not vary

    def _draw(self, dist: Distribution, batch: tuple[int, ...]) -> Array:
        return dist.expand(batch).sample(stream.child(self._key, len(self._names)))

    def _parameter(self, name: str, support: Support, prior: Distribution | None) -> Array:
        if name in self._params:
            if (shape := self._params[name].shape) != support.shape:
                raise ModelError(
                    f"With the new data {name!r} has shape {support.shape}, but it was fitted with "
                    f"shape {shape}. Pass its size as data, or give new groups a name of their own."
                )
            return self._params[name]
        if prior is None:
            raise ModelError(f"{name!r} has a flat prior, which cannot be drawn from. Give it one.")
        batch = support.shape[: len(support.shape) - len(prior.event_shape)]
        if name in self._confined_names:
            self.confined[name] = prior.log_prob(support.interior()), support
            self.drawn[name] = self._draw_within(name, prior, support)
        else:
            self.drawn[name] = self._draw(prior, batch)
        return self.drawn[name]

    def _draw_within(self, name: str, prior: Distribution, support: Support) -> Array:
        if not prior.event_shape and isinstance(support, Bounded):
            return self._draw(
                distributions.Truncated(prior, support.low, support.high), support.shape
            )
        if not prior.support.shape and isinstance(support, Ordered):
            within = distributions.Truncated(prior, 0.0) if support.positive else prior
            return jnp.sort(self._draw(within, support.shape), axis=-1)
        raise ModelError(f"The prior of {name!r} cannot be drawn from within {support.describe()}.")

    def observe(
        self, name: str, dist: Distribution, value: Any, mask: Any = None, *, impute: bool = False
    ) -> Any:
        self._claim(name)
        check_distribution(name, dist)
        batch = dist.batch_shape
        if value is not None:
            shape = as_array(name, value).shape
            rows = shape[: len(shape) - len(dist.event_shape)]
            lead = rows[: max(0, len(rows) - len(batch))]
            batch = lead + batch if self._resized else np.broadcast_shapes(rows, batch)
        self.drawn[name] = self._draw(dist, batch)
        return self.drawn[name]

    def factor(self, name: str, log_term: Any) -> None:
        self._claim(name)
        if not self._params:
            raise ModelError(
                f"The factor {name!r} has no distribution, so its model cannot be drawn from."
            )


def simulator(model: Model, params: Params, resized: bool = False) -> tuple[Program, list[str]]:
    """A program from a key and such `params` to all that is drawn or recorded, and their names."""
    names: list[str] = []

    def run(key: Array, params: Params) -> Any:
        m = Simulator(key, params, resized)
        model._body(m, model._data)
        names.extend([*m.drawn, *m._records])
        return m.drawn | m._records, m.confined

    graph = trace(run, stream.example_key(), params, what=f"The function {model._name!r}")
    values, confined = graph.output
    for name, parts in confined.items():
        if not all(node.known for node in jax.tree.leaves(parts)):
            raise ModelError(
                f"The prior of {name!r} is confined by support= and depends on other parameters, "
                "so what it leaves out changes their prior. Use dist.Truncated to simulate it."
            )
    if not names:
        raise ModelError(
            f"{model._name!r} observes and records nothing, so there is nothing to draw."
        )
    check_indices(graph.steps, {node: repr(name) for name, node in graph.inputs[1].items()})
    return extract(Graph(graph.inputs, values, graph.steps)), names
