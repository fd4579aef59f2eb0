"""Exact, independent draws: the result of `rejection`."""

import math
from typing import Any

import jax
import numpy as np

from ppl.errors import suggest
from ppl.modeling.target import Params

from ..results import Estimate, Part, Result, Table, element_names, estimate, rounded


def shown(log_value: float) -> str:
    """A number from its log, also where it would overflow."""
    return f"{math.exp(log_value):.7g}" if abs(log_value) < 30 else f"exp({log_value:.10g})"


class Rejection(Result):
    """Independent draws from a target. `result[name]` gives those of one parameter.

    Attributes:
        draws: The points, along a new first axis, as the log-density takes them.
        acceptance: The share of proposals accepted, with its standard error.
        bound, log_bound: The multiple of the proposal that lies above the target, and its log.
        log_evidence: The log of the integral of the target, with its standard error.
        proposals: How many it took.
        evaluations: How many of those needed the target, as a squeeze did not settle them.
    """

    _kind = "rejection"
    _saved = ("_params", "_point", "log_bound", "proposals", "evaluations", "plan", "seed")

    def __init__(
        self,
        params: Params,
        point: Any,
        log_bound: float,
        proposals: int,
        evaluations: int,
        plan: str,
        seed: Any,
    ) -> None:
        """`point` has the structure of a draw, with a name from `params` at each leaf."""
        self._params, self._point = params, point
        self.log_bound, self.proposals, self.evaluations = log_bound, proposals, evaluations
        self.plan, self.seed, self.problems = plan, seed, []

    @property
    def draws(self) -> Any:
        return jax.tree.map(self._params.__getitem__, self._point)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._params:
            raise KeyError(f"There is no parameter {name!r}. {suggest(name, self._params)}")
        return self._params[name]

    @property
    def _count(self) -> int:
        return len(next(iter(self._params.values())))

    @property
    def bound(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bound))

    @property
    def acceptance(self) -> Estimate:
        rate, n = self._count / self.proposals, self.proposals
        return estimate(rate, math.sqrt(rate * max(1 - rate, 1 / n) / n))

    @property
    def log_evidence(self) -> Estimate:
        rate = self.acceptance
        return estimate(self.log_bound + math.log(rate.value), rate.se / rate.value)

    def _describe(self) -> list[Part]:
        rows, count = [], self._count
        for name, values in self._params.items():
            flat = values.reshape(count, -1).astype(float)
            sd = flat.std(axis=0, ddof=1) if count > 1 else flat[0] * np.nan
            figures = zip(flat.mean(axis=0), sd, *np.quantile(flat, [0.025, 0.975], 0), strict=True)
            for label, row in zip(element_names(name, values.shape[1:]), figures, strict=True):
                se = row[1] / count**0.5
                rows.append([label, *(rounded(x, se) for x in row), rounded(se, se, 2)])
        bound = shown(self.log_bound)
        spared = f"; the target was evaluated at {self.evaluations:,}"
        heading = (
            f"Rejection sampling: {count:,} draws from {self.plan}\n"
            f"{self.proposals:,} proposals{spared * (self.evaluations < self.proposals)}\n"
            f"acceptance {self.acceptance!r}, bound {bound}, log evidence {self.log_evidence!r}"
        )
        return [heading, Table(["", "mean", "sd", "2.5%", "97.5%", "mcse"], rows)]
