"""Estimates from weighted draws: the result of `importance`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl.errors import ModelError, brief, check_count
from ppl.execution.options import current, options, precision
from ppl.execution.program import lift
from ppl.modeling.target import Params, Target
from ppl.variates import stream

from ..diagnostics.pareto import pareto_smooth
from ..results import Estimate, Part, Result, Table, element_names, estimate, rounded
from .averages import average, tail_shape, values_at

LEAST_ESS = 100


class Importance(Result):
    """Weighted draws from a target.

    Attributes:
        draws: The points, along a new first axis. They follow the proposal, not the target.
        log_weights: Log target less log proposal, for each, after any smoothing.
        log_evidence: The log of the integral of the target, with its standard error.
        ess: How many draws from the target itself these are worth.
        pareto_k: The shape of the raw weights' tail. Above 0.5, their variance is infinite.
        probability: Of the `event` under the target, with its standard error; or None.
    """

    # `point` has the structure of a draw, with a name from `params` at each leaf. Draws come from
    # the same distribution if their numbers differ by a multiple of `cycle`.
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
                f"at all {len(log_weights):,} draws, such as {brief(self._row(0))}. Move or "
                "widen it."
            )
        if smooth:
            self.log_weights, k = pareto_smooth(self.log_weights)
        self._derive()
        self.pareto_k = float(k) if smooth else tail_shape(self._weights)
        self._report(*problems, *self._find_problems(broken))

    def _restore(self, state: dict[str, Any], model: Any) -> None:
        super()._restore(state, model)
        self._derive()

    def _derive(self) -> None:
        self._options = current()
        self.draws = jax.tree.map(self._params.__getitem__, self._point)
        self._peak = self.log_weights.max()
        self._weights = weights = self.log_weights - self._peak
        np.exp(weights, out=weights)
        groups = [weights[g :: self._cycle] for g in range(self._cycle)]
        sums = np.array([(len(w), w.sum(), np.einsum("i,i", w, w)) for w in groups])
        counts, totals, squares = sums.T
        variance = np.maximum(squares - totals**2 / counts, 0) @ (counts / (counts - 1))
        total = totals.sum()
        self.log_evidence: Estimate = estimate(
            self._peak + np.log(total / len(weights)), np.sqrt(variance) / total
        )
        self.ess = float(total**2 / squares.sum())

    def _row(self, i: int) -> Params:
        return {name: values[i] for name, values in self._params.items()}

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
        if not callable(f):
            raise ModelError(f"expect needs a function of one point, got {f!r}.")

        def numbers(point: Any) -> Any:
            return jax.tree.map(
                lambda x: jnp.asarray(x, float), f(point), is_leaf=lambda x: not isinstance(x, dict)
            )

        with options(**vars(self._options)), precision():
            point = jax.tree.map(lambda x: x[0], self.draws)
            program = lift(numbers, point, what="The function given to expect")
            values = values_at(program, self.draws)
        return jax.tree.map(lambda x: self._checked_mean(x, self_normalized), values)

    def _checked_mean(self, values: np.ndarray, self_normalized: bool) -> Estimate:
        flat = values.reshape(len(values), -1)
        mean, se, terms = average(flat, self._weights, self._cycle, self_normalized)
        if not np.isfinite(mean).all():
            row = int(np.isfinite(terms).argmin())
            raise ModelError(
                f"The function is {brief(values[row])} at {brief(self._row(row))}, where the "
                "target has mass. Define it over the whole support."
            )
        terms = terms if terms.min() > 0 else terms[terms > 0]
        if not terms.size:
            self._report(
                "The function is zero at every draw, so its estimate is 0 with no measure of "
                "error. For a rare event, pass event= to importance."
            )
        elif self.pareto_k <= 0.5 and (k := tail_shape(terms)) > 0.7:
            self._report(
                f"The function times the weight has a heavy tail (Pareto k is {k:.2f}), so its "
                "mean is unreliable and may not exist. Use a proposal with more mass where the "
                "function is large."
            )
        scale = 1.0 if self_normalized else np.exp(self._peak)
        return estimate(*(scale * x.reshape(values.shape[1:]) for x in (mean, se)))

    def resample(self, n: int, *, seed: Any = None) -> Any:
        """`n` points that follow the target, picked with replacement in proportion to weight.

        They come along a new first axis. By default the seed is the result's own.
        """
        words = np.asarray(stream.key_words(self.seed if seed is None else seed))
        shares = self._weights / self._weights.sum()
        index = np.random.default_rng(words).choice(len(shares), check_count("n", n), p=shares)
        return jax.tree.map(lambda x: x[index], self.draws)

    def _describe(self) -> list[Part]:
        rows = []
        for name, values in self._params.items():
            flat = np.where(self._weights[:, None] > 0, values.reshape(len(values), -1), 0.0)
            mean, se, _ = average(flat, self._weights, self._cycle, True)
            sd = np.sqrt(self._weights @ (flat - mean) ** 2 / self._weights.sum())
            for label, m, s, e in zip(
                element_names(name, values.shape[1:]), mean, sd, se, strict=True
            ):
                rows.append([label, rounded(m, e), rounded(s, e), rounded(e, e, 2)])
        heading = (
            f"Importance sampling: {len(self._weights):,} draws from {self.plan}\n"
            f"log evidence {self.log_evidence!r}, ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}"
        )
        if self.probability is not None:
            heading += f"\nprobability of the event {self.probability!r}"
        return [heading, Table(["", "mean", "sd", "mcse"], rows)]
