"""The result of `anneal`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ppl.errors import suggest

from ..results import Part, Result, Table, element_names, formatted

MOST_ROWS = 40


@dataclasses.dataclass(eq=False, repr=False)
class Annealed(Result):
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
    _saved = ("ends", "heights", "path", "temperatures", "converged", "plan", "seed")

    ends: dict[str, np.ndarray]
    heights: np.ndarray
    path: np.ndarray
    temperatures: np.ndarray
    converged: bool
    plan: str
    seed: Any
    problems: list[str] = dataclasses.field(default_factory=list)

    def __getitem__(self, name: str) -> Any:
        if name not in self.ends:
            raise KeyError(f"There is no parameter {name!r}. {suggest(name, self.ends)}")
        return self.ends[name][self.heights.argmax()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.ends)

    def keys(self) -> list[str]:
        return list(self.ends)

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
