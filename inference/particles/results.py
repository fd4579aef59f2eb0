"""The results of `smc` and `abc`, which answer as that of `importance` does."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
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
from ..montecarlo.weighted import LEAST_ESS, Importance
from ..results import Estimate, Part, Result, Table, element_names, estimate, rounded, some

LEAST_FAMILIES = 25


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
        elif self.ess >= 1000 and (k := pareto_k(np.log(np.unique(sizes[sizes > 0])))) > 0.7:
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


class Tempered(Population):
    """Equally weighted particles that follow the target.

    Attributes:
        draws: The points, along a new first axis.
        log_evidence: The log of the integral of the target, with its standard error.
        ess: How many independent draws they are worth, for the mean that is least well known.
        stats: For each stage: its "temperature", its "steps" and their mean "accept".
    """

    _kind = "smc"
    _saved = ("_params", "_point", "_families", "log_evidence", "stats", "plan", "seed")

    def __init__(
        self,
        params: Params,
        point: Any,
        families: Any,
        evidence: tuple[float, Any],
        stats: dict[str, Any],
        plan: str,
        seed: Any,
    ) -> None:
        """`evidence` holds the log evidence, and the weight that each first family gained."""
        self._params, self._point, self._families = params, point, families
        self.stats, self.plan, self.seed, self.problems = stats, plan, seed, []
        self._derive()
        self.log_evidence = estimate(evidence[0], self._error(evidence[1]))

    def _derive(self) -> None:
        self.log_weights = np.zeros(count := len(self._families))
        super()._derive()
        _, sd, se = self._moments(self._matrix())
        worth = (sd[se > 0] / se[se > 0]) ** 2
        self.ess = float(worth.min(initial=count)) if len(self._firsts) > 1 else 1.0

    def _find_problems(self) -> Iterator[str]:
        if (families := 1 / self._kinship) < LEAST_FAMILIES:
            yield (
                f"The particles descend from about {families:.0f} independent families, too few "
                "to trust the estimates or their errors. Use more draws, a higher target_ess, or "
                "a start that is nearer to the target."
            )
        elif self.ess < LEAST_ESS:
            yield (
                f"The particles are worth only {self.ess:.1f} independent draws (ESS). Use more "
                "draws, more steps, or a kernel that mixes faster."
            )

    def _heading(self) -> str:
        return (
            f"Sequential Monte Carlo: {len(self._families):,} particles, "
            f"{len(self.stats['steps'])} temperatures, {self.stats['steps'].sum():,} steps each"
        )


class Approximate(Population):
    """The draws from the prior whose simulations came near the data.

    Attributes:
        draws: The points that were kept, along a new first axis.
        log_weights: The log of the kernel, for each. Under rejection they are all 0.
        distances: Of each one's simulation from the data.
        tolerance: The one given, or the one that `keep` led to.
        simulations: How many were made.
        log_evidence: The log of the kernel's mean over all simulations, with its standard error.
        ess: How many equally weighted draws they are worth.
    """

    _kind = "abc"
    _saved = (
        *("_params", "_point", "log_weights", "distances", "tolerance", "simulations"),
        *("_event", "plan", "seed"),
    )

    def __init__(
        self,
        params: Params,
        point: Any,
        log_weights: Any,
        distances: Any,
        tolerance: float,
        simulations: int,
        event: str | None,
        plan: str,
        seed: Any,
    ) -> None:
        """`event` says what the evidence is that of, unless that is the data themselves."""
        self._params, self._point, self._event = params, point, event
        self.log_weights, self.distances = log_weights, distances
        self.tolerance, self.simulations = tolerance, simulations
        self.plan, self.seed, self.problems = plan, seed, []
        self._derive()

    def _derive(self) -> None:
        self._families = np.arange(len(self.log_weights))
        super()._derive()
        self.ess = 1 / self._kinship
        self.log_evidence = estimate(
            np.log(np.exp(self.log_weights).sum() / self.simulations),
            max(0, self._kinship - 1 / self.simulations) ** 0.5,
        )

    def _find_problems(self) -> Iterator[str]:
        if self.ess < LEAST_ESS - 1e-6:
            yield (
                f"The draws that were kept are worth only {self.ess:.1f} (ESS). Use more draws, a "
                "larger tolerance or keep, or fewer summaries."
            )
        elif names := self._unsettled():
            yield (
                f"The nearest simulations give another mean or spread than the rest for "
                f"{some(names)}, so the tolerance biases the result by more than its errors say. "
                "Lower the tolerance or keep, with more draws."
            )

    def _unsettled(self) -> list[str]:
        """The elements on which the nearest third of the weight clearly differs from the rest."""
        cut = np.quantile(self.distances, 1 / 3, weights=self._weights, method="inverted_cdf")
        mean, sd, _ = self._moments(x := self._matrix())
        z = (x - mean) / np.where(sd > 0, sd, 1)
        features, gap, variance = np.hstack([z, np.abs(z)]), 0.0, 0.0
        for sign, side in ((1, self.distances <= cut), (-1, self.distances > cut)):
            weights = self._weights[side] / self._weights[side].sum()
            if not side.any() or weights @ weights > 1 / LEAST_FAMILIES:
                return []
            gap = gap + sign * (weights @ features[side])
            variance += weights @ weights
        noise = np.sqrt(variance * self._moments(features)[1] ** 2)
        clear = (np.abs(gap) > np.maximum(0.1, 4.5 * noise)).reshape(2, -1).any(axis=0)
        return [label for label, differs in zip(self._labels(), clear, strict=True) if differs]

    def _heading(self) -> str:
        return (
            f"Approximate Bayesian computation: {len(self.distances):,} of {self.simulations:,} "
            f"simulations kept\n{self.plan}"
        )
