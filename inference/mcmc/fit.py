"""The result of `sample`."""

from collections.abc import Iterator, KeysView
from typing import Any

import numpy as np

from ppl.errors import suggest
from ppl.modeling.model import Model
from ppl.modeling.target import Target

from ..diagnostics import Summary, convergence_problems, summarize
from ..results import Result


class Fit(Result):
    """Draws from a posterior.

    `fit[name]` is an array of shape (chains, draws, ...), for a parameter or a recorded quantity.

    Attributes:
        stats: Arrays of shape (chains, draws). "accept" is the acceptance probability,
            "log_density" is on the parameters' own scale, and "nan" counts proposals rejected for
            a log-density of NaN.
        plan: Which kernel updated what, in words.
        seed: The seed that gives these draws again.
        problems: Reasons not to trust the draws.
    """

    def __init__(
        self, model: Model, draws: dict[str, Any], stats: dict[str, Any], plan: str, seed: Any
    ) -> None:
        self._model, self._draws = model, draws
        self.stats, self.plan, self.seed = stats, plan, seed
        self.problems = []

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._draws:
            raise KeyError(f"The fit has no draws of {name!r}. {suggest(name, self._draws)}")
        return self._draws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def keys(self) -> KeysView[str]:
        return self._draws.keys()

    def summary(self, level: float = 0.95) -> Summary:
        """Mean, sd, interval, Monte Carlo error, bulk and tail ESS and R-hat of each element."""
        return summarize(self._draws, level)

    def _describe(self) -> str:
        chains, draws = self.stats["accept"].shape
        heading = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draw{'s' * (draws > 1)}"
        heading += f", acceptance {self.stats['accept'].mean():.2f}"
        return f"{heading}\n{self.plan}\n\n{self.summary()!r}"


def find_problems(target: Target, draws: dict[str, Any], stats: dict[str, Any]) -> Iterator[str]:
    if count := int(np.sum(stats.get("nan", 0))):
        yield (
            f"The log-density or the proposal's density was NaN or +inf at {count:,} proposals, "
            "which were rejected, so the draws leave that region out. If it should be left out, "
            "say so with a support or return -inf there; otherwise look for a log, root or "
            "division that fails."
        )
    if count := int(np.sum(~(stats["log_density"] > -np.inf))):
        yield (
            f"The log-density is -inf or NaN at {count:,} of the draws, so the kernel does not "
            "match the model. Check any conditional or kernel that you wrote."
        )
    fixed_entries = [name for name in target.free if target.outline(name).event_ndim]
    constant = (*target.layout.records, *fixed_entries, *target.discrete)
    if not any(np.any(draws[name] != draws[name][:, :1]) for name in target.free):
        constant = target.layout.records  # nothing moved at all
    yield from convergence_problems(draws, may_be_constant=constant)
