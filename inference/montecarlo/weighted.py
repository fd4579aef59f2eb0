"""Estimates from weighted draws: the result of `importance`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ppl.errors import ModelError
from ppl.modeling.target import Params, Target

from ..diagnostics.pareto import pareto_smooth
from ..results import Estimate, estimate
from .averages import average, tail_shape
from .draws import LEAST_ESS, Weighted


class Importance(Weighted):
    """Weighted draws from a target.

    Attributes:
        draws: The points, along a new first axis. They follow the proposal, not the target.
        log_weights: Log target less log proposal, for each, after any smoothing.
        log_evidence: The log of the integral of the target, with its standard error.
        ess: How many draws from the target itself these are worth.
        pareto_k: The shape of the raw weights' tail. Above 0.5, their variance is infinite.
        probability: Of the `event` under the target, with its standard error; or None.
    """

    # Draws come from the same distribution if their numbers differ by a multiple of `cycle`.
    _kind = "importance"
    _saved = (
        "_params",
        "_point",
        "_cycle",
        "log_weights",
        "pareto_k",
        "probability",
        "plan",
        "seed",
    )

    def __init__(
        self,
        target: Target,
        params: Params,
        log_weights: Any,
        plan: str,
        seed: Any,
        problems: list[str],
        smooth: bool = False,
        cycle: int = 1,
    ) -> None:
        self._params = {name: params[name] for name in target.free}
        self._point, self._cycle = target.pack({name: name for name in target.free}), cycle
        self.plan, self.seed, self.problems = plan, seed, []
        self.probability: Estimate | None = None
        self.log_weights, broken = np.asarray(log_weights, float), 0
        if not self.log_weights.max() < np.inf:
            broken = int(np.count_nonzero(~(log_weights < np.inf)))
            self.log_weights = np.where(log_weights < np.inf, self.log_weights, -np.inf)
        if self.log_weights.max() == -np.inf:
            found = "NaN" if broken == len(log_weights) else "zero"
            raise ModelError(
                f"Every weight is zero: the proposal misses the target, whose density is {found} "
                f"at all {len(log_weights):,} draws, such as {self._place(0)}. Move or "
                "widen it."
            )
        if smooth:
            self.log_weights, k = pareto_smooth(self.log_weights)
        self._derive()
        self.pareto_k = float(k) if smooth else tail_shape(self._weights)
        self._report(*problems, *self._find_problems(broken))

    def _derive(self) -> None:
        super()._derive()
        weights = self._weights
        groups = [weights[g :: self._cycle] for g in range(self._cycle)]
        sums = np.array([(len(w), w.sum(), np.einsum("i,i", w, w)) for w in groups])
        counts, totals, squares = sums.T
        variance = np.maximum(squares - totals**2 / counts, 0) @ (counts / (counts - 1))
        total = totals.sum()
        self.log_evidence = estimate(
            self._peak + np.log(total / len(weights)), np.sqrt(variance) / total
        )
        self.ess = float(total**2 / squares.sum())

    def _find_problems(self, broken: int) -> Iterator[str]:
        if broken:
            yield (
                f"The weight was NaN or infinite at {broken:,} draws, which count as zero. If the "
                "target has no mass there, say so with a support or return -inf."
            )
        if self.pareto_k > 0.5:
            harm = "estimates are unreliable" if self.pareto_k > 0.7 else "errors are understated"
            yield (
                f"The weights have a heavy tail (Pareto k is {self.pareto_k:.2f}, and above 0.5 "
                f"their variance is infinite), so {harm}. Use a wider proposal with heavier tails, "
                "such as a StudentT."
            )
        if self.ess < LEAST_ESS:
            yield (
                f"The weighted draws are worth only {self.ess:.1f} from the target (ESS). Use a "
                "proposal closer to the target, or more draws."
            )

    def expect(self, f: Callable[[Any], Any], *, self_normalized: bool = True) -> Any:
        """The mean of `f` under the target, with its standard error; for a dict, a dict of them.

        `f` takes one point, as the log-density does. With `self_normalized=False` the result is
        the plain average of f times the weight: the unbiased estimate of the integral of f times
        the target, which is the mean only if the target is normalised.
        """
        return jax.tree.map(lambda x: self._checked_mean(x, self_normalized), self._values(f))

    def _checked_mean(self, values: np.ndarray, self_normalized: bool) -> Estimate:
        flat = values.reshape(len(values), -1)
        mean, se, terms = average(flat, self._weights, self._cycle, self_normalized)
        terms = self._nonzero(values, terms)
        if terms.size and self.pareto_k <= 0.5 and (k := tail_shape(terms)) > 0.7:
            self._report(
                f"The function times the weight has a heavy tail (Pareto k is {k:.2f}), so its "
                "mean is unreliable and may not exist. Use a proposal with more mass where the "
                "function is large."
            )
        scale = 1.0 if self_normalized else np.exp(self._peak)
        return estimate(*(scale * x.reshape(values.shape[1:]) for x in (mean, se)))

    def _moments(self, values: Any) -> tuple[Any, Any, Any]:
        flat = np.where(self._weights[:, None] > 0, values.reshape(len(values), -1), 0.0)
        mean, se, _ = average(flat, self._weights, self._cycle, True)
        return mean, np.sqrt(self._weights @ (flat - mean) ** 2 / self._weights.sum()), se

    def _heading(self) -> str:
        return f"Importance sampling: {len(self._weights):,} draws from {self.plan}"

    def _figures(self) -> str:
        event = (
            "" if self.probability is None else f"\nprobability of the event {self.probability!r}"
        )
        return f"{super()._figures()}, Pareto k {self.pareto_k:.2f}{event}"
