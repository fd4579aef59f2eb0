"""The results of `smc` and `abc`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppl.modeling.target import Params

from ..montecarlo.draws import LEAST_ESS
from ..results import estimate, some
from .population import Population

LEAST_FAMILIES = 25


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
        tolerance: The one given, or the one that `nearest` led to.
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
                "larger tolerance= or nearest=, or fewer summaries."
            )
        elif names := self._unsettled():
            yield (
                f"The nearest simulations give another mean or spread than the rest for "
                f"{some(names)}, so the tolerance biases the result by more than its errors say. "
                "Lower tolerance= or nearest=, with more draws."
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
