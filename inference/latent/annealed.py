"""The result of `anneal`."""

from typing import Any

import numpy as np

from ppl.modeling.target import Params, Target

from ..optimize.attached import Attached
from ..results import Part, Table, element_names, formatted

MOST_ROWS = 40


class Annealed(Attached):
    """`fit[name]` is a parameter or a record at the highest point that annealing found.

    Attributes:
        log_density: The height of that point.
        ends: By name, each run's best point, along the first axis.
        heights: The log-density at each of those.
        path: Each run's log-density at up to 1,000 evenly spaced steps, of shape (runs, steps).
        temperatures: The temperature at those steps.
        converged: Whether the best run had stopped climbing, and another, if any, did as well.
    """

    _kind = "annealing"
    _saved = (
        *("ends", "heights", "path", "temperatures", "converged", "plan", "seed"),
        "_parameters",
    )

    def __init__(
        self,
        target: Target,
        ends: Params,
        heights: np.ndarray,
        path: np.ndarray,
        temperatures: np.ndarray,
        converged: bool,
        plan: str,
        seed: Any,
    ) -> None:
        self._attach(target)
        self._parameters, self.ends, self.heights = list(target.free), ends, heights
        self.path, self.temperatures, self.converged = path, temperatures, converged
        self.plan, self.seed, self.problems = plan, seed, []

    @property
    def _values(self) -> Params:  # type: ignore[override]
        best = self.heights.argmax()
        return {name: values[best] for name, values in self.ends.items()}

    @property
    def log_density(self) -> float:
        return float(self.heights.max())

    def _describe(self) -> list[Part]:
        long = [repr(name) for name in self if self[name].size > MOST_ROWS]
        rows = [
            [label, formatted(value, ".6g")]
            for name in self
            if self[name].size <= MOST_ROWS
            for label, value in zip(
                element_names(name, self[name].shape), self[name].flat, strict=True
            )
        ]
        heading = f"Simulated annealing: log-density {self.log_density:.8g}"
        heading += ", not converged" * (not self.converged) + f"\n{self.plan}"
        note = [f"Too long to show: {', '.join(long)}."] * bool(long)
        return [heading, Table(["", "estimate"], rows), *note]
