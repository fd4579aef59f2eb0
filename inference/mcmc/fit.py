"""The result of `sample`."""

from collections.abc import Iterator, KeysView
from typing import Any

import numpy as np
from jax import Array

from ppl.errors import ModelError, suggest
from ppl.execution.executor import map_rows
from ppl.execution.options import current, options, precision
from ppl.modeling.model import Model
from ppl.modeling.target import Params, Target

from ..diagnostics import Summary, convergence_problems, ebfmi, summarize
from ..results import Part, Result

MANY_INTEGERS = 32


class Fit(Result):
    """Draws from a posterior.

    `fit[name]` is an array of shape (chains, draws, ...), for a parameter or a recorded quantity.

    Attributes:
        stats: Arrays of shape (chains, draws). "accept" is the acceptance probability,
            "log_density" is on the parameters' own scale, and "nan" counts proposals rejected for
            a log-density of NaN. Gradient kernels add "gradients" and "diverging", and NUTS adds
            "energy" and "saturated" (at `max_depth`).
        plan: Which kernel updated what, in words.
        seed: The seed that gives these draws again.
        problems: Reasons not to trust the draws.
    """

    def __init__(
        self,
        model: Model,
        target: Target,
        draws: dict[str, Any],
        stats: dict[str, Any],
        plan: str,
        seed: Any,
    ) -> None:
        self._model, self._target, self._draws = model, target, draws
        self._options = current()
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

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """For each observed term, its rows' log-likelihoods, of shape (chains, draws, ...).

        A masked term gives its unmasked rows, along one axis.
        """
        if not self._target.layout.observed:
            raise ModelError(
                "The model does not say which of its terms are observations. Write it with "
                "@ppl.model and m.observe, or work out the array yourself and pass that to loo."
            )
        with options(**vars(self._options)), precision():
            terms = log_likelihood(self._target, self._pooled())
        lead = self.stats["accept"].shape
        return {name: x.reshape(*lead, *x.shape[1:]) for name, x in terms.items()}

    def _pooled(self) -> Params:
        """The parameters' draws along one axis."""
        draws = {name: self._draws[name] for name in self._target.free}
        return {name: x.reshape(len(x) * x.shape[1], *x.shape[2:]) for name, x in draws.items()}

    def _describe(self) -> list[Part]:
        chains, draws = self.stats["accept"].shape
        heading = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draw{'s' * (draws > 1)}"
        heading += f", acceptance {self.stats['accept'].mean():.2f}"
        if "diverging" in self.stats:
            heading += f", divergences {self.stats['diverging'].sum():,}"
        return [f"{heading}\n{self.plan}", *self.summary()._describe()]

    def to_pandas(self) -> Any:
        """Every row of `summary()`, as a data frame."""
        return self.summary().to_pandas()


def _observed_terms(target: Target, params: Params, _: Array) -> dict[str, Array]:
    return target.terms(params, target.layout.observed)


def log_likelihood(target: Target, params: Params) -> dict[str, np.ndarray]:
    size = target.program.footprint
    terms = map_rows(_observed_terms, (target,), params, item_bytes=size, label="draws")
    masks = {name: target.mask(name) for name in target.layout.observed}
    return {
        name: terms[name] if mask is None else terms[name][:, mask] for name, mask in masks.items()
    }


def _gradient_problems(stats: dict[str, Any], mixed: bool) -> Iterator[str]:
    total = stats["accept"].size
    # Where chains mix well, one in 2,000 is too rare to bias what the draws can resolve.
    if (count := int(np.sum(stats.get("diverging", 0)))) > mixed * total / 2000:
        yield (
            f"{count:,} of {total:,} draws followed a divergence: the posterior has a region too "
            "sharply curved to enter, so estimates may be biased. Write a hierarchical model in "
            "non-centred form (theta = mu + tau * z), declare any hard limit as a support, or "
            "raise target_accept."
        )
    if (count := int(np.sum(stats.get("saturated", 0)))) > total / 10:
        yield (
            f"{count:,} of {total:,} trajectories were cut short by max_depth, so chains move "
            "slowly. Check for a parameter that is not identified, or raise max_depth."
        )
    judged = "energy" in stats and stats["energy"].shape[1] >= 100
    if judged and (lowest := np.min(ebfmi(stats["energy"]))) < 0.2:
        yield (
            f"The energy changes too little from draw to draw (E-BFMI is {lowest:.2f}, under 0.2), "
            "so the tails may be unexplored. Use a non-centred form or lighter-tailed priors."
        )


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
    if not (moved := any(np.any(draws[name] != draws[name][:, :1]) for name in target.free)):
        constant = target.layout.records
    # Among many indicators some are always nearly constant, and so look unconverged. They are
    # judged together, by their mean and by the log-density.
    many = [name for name in target.discrete if draws[name][0, 0].size > MANY_INTEGERS]
    watched = {name: x for name, x in draws.items() if name not in many}
    pooled = {f"mean({n})": draws[n].mean(axis=tuple(range(2, draws[n].ndim))) for n in many}
    pooled |= {"the log-density": stats["log_density"]} if many else {}
    mixing = convergence_problems(
        watched | pooled, may_be_constant=(*constant, *pooled) if moved else constant
    )
    yield from _gradient_problems(stats, not mixing)
    yield from mixing
