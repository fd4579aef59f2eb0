"""Estimates from a population of weighted points, which answers as importance sampling does."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.errors import ModelError, brief
from ppl.execution.executor import map_rows
from ppl.execution.options import current, options, precision
from ppl.execution.program import Program, lift
from ppl.modeling.target import Params

from ..diagnostics import pareto_k
from ..montecarlo.weighted import Importance
from ..results import Estimate, Part, Result, Table, element_names, estimate, rounded

LEAST_FOR_TAIL = 1000  # effective draws, below which a fitted tail raises false alarms


def _at_point(program: Program, point: Any, _: Array) -> Any:
    return program(point)


class Population(Result):
    """Weighted points in independent families, whose spread measures the Monte Carlo error."""

    log_weights: Any
    log_evidence: Estimate
    ess: float
    plan: str
    seed: Any
    _params: Params
    _point: Any  # the structure of a draw, with a name from `_params` at each leaf
    _families: Any  # of each draw, in increasing order

    resample: Any = Importance.resample

    def _restore(self, state: dict[str, Any], model: Any) -> None:
        super()._restore(state, model)
        self._derive()

    def _derive(self) -> None:
        self._options = current()
        self.draws = jax.tree.map(self._params.__getitem__, self._point)
        weights = np.exp(self.log_weights - self.log_weights.max())
        self._weights = weights / weights.sum()
        self._firsts = np.flatnonzero(np.diff(self._families, prepend=-1))
        # The chance that two draws share a family, which is what centring takes from a variance.
        self._kinship = float(np.sum(np.add.reduceat(self._weights, self._firsts) ** 2))

    def _error(self, deviations: Any) -> Any:
        """The standard error of a sum, from each family's part in it."""
        spare = 1 - self._kinship if self._kinship < 1 - 1e-9 else np.nan
        return np.sqrt(np.sum(deviations**2, axis=0) / spare)

    def _moments(self, values: Any) -> tuple[Any, Any, Any]:
        """The mean, standard deviation and standard error of each element, flattened."""
        flat = values.reshape(len(values), -1).astype(float)
        flat -= (origin := flat[0].copy())  # so that a constant has no spread at all
        flat -= (mean := self._weights @ flat)
        parts = np.add.reduceat(self._weights[:, None] * flat, self._firsts)
        return origin + mean, np.sqrt(self._weights @ flat**2), self._error(parts)

    def expect(self, f: Callable[[Any], Any]) -> Any:
        """The posterior mean of `f`, with its standard error; for a dict, a dict of them.

        `f` takes one point, as the log-density or the simulator does.
        """
        if not callable(f):
            raise ModelError(f"expect needs a function of one point, got {f!r}.")

        def numbers(point: Any) -> Any:
            found = f(point)
            if isinstance(found, dict):
                return {name: jnp.asarray(x, float) for name, x in found.items()}
            return jnp.asarray(found, float)

        with options(**vars(self._options)), precision():
            program = lift(numbers, self._row(0), what="The function given to expect")
            size = program.footprint
            values = map_rows(_at_point, (program,), self.draws, item_bytes=size, label="draws")
        return jax.tree.map(self._average, values)

    def _row(self, i: int) -> Any:
        return jax.tree.map(lambda x: x[i], self.draws)

    def _average(self, values: Any) -> Estimate:
        sizes = np.abs(values.reshape(len(values), -1)).max(axis=1, initial=0)
        if not np.isfinite(sizes).all():
            row = int(np.isfinite(sizes).argmin())
            raise ModelError(
                f"The function given to expect is {brief(values[row])} at {brief(self._row(row))}, "
                "where the posterior has mass. Define it over the whole support."
            )
        if not sizes.any():
            self._report(
                "The function is zero at every draw, so its estimate is 0 with no measure of "
                "error. Use more draws, or importance sampling for a rare event."
            )
        elif self.ess >= LEAST_FOR_TAIL and (k := _tail(sizes)) > 0.7:
            self._report(
                f"The function has a heavy tail (Pareto k is {k:.2f}), so its mean is unreliable "
                "and may not exist. Summarise it by quantiles of resample() instead."
            )
        mean, _, se = self._moments(values)
        return estimate(mean.reshape(values.shape[1:]), se.reshape(values.shape[1:]))

    def _labels(self) -> list[str]:
        return [x for name, v in self._params.items() for x in element_names(name, v.shape[1:])]

    def _matrix(self) -> Any:
        return np.hstack([x.reshape(len(x), -1) for x in self._params.values()])

    @abstractmethod
    def _heading(self) -> str: ...

    def _describe(self) -> list[Part]:
        rows = [
            [label, rounded(mean, se), rounded(sd, se), rounded(se, se, 2)]
            for label, mean, sd, se in zip(
                self._labels(), *self._moments(self._matrix()), strict=True
            )
        ]
        figures = f"log evidence {self.log_evidence!r}, ESS {self.ess:,.0f}"
        return [f"{self._heading()}\n{figures}", Table(["", "mean", "sd", "mcse"], rows)]


def _tail(sizes: Any) -> float:
    """Pareto k, of distinct values since resampling leaves copies."""
    return float(pareto_k(np.log(np.unique(sizes[sizes > 0]))))
