"""Estimates from weighted draws: the result of `importance`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.errors import ModelError, brief, check_count
from ppl.execution.executor import map_rows
from ppl.execution.options import current, options, precision
from ppl.execution.program import Program, lift
from ppl.modeling.target import Params, Target
from ppl.variates import stream

from ..diagnostics import pareto_k
from ..results import Estimate, Part, Result, Table, element_names, estimate, rounded

LEAST_ESS = 100


def _evaluate(program: Program, point: Any, _: Array) -> Any:
    return program(point)


class Importance(Result):
    """Weighted draws from a target.

    Attributes:
        draws: The points, along a new first axis. They follow the proposal, not the target.
        log_weights: Log target less log proposal, for each.
        log_evidence: The log of the integral of the target, with its standard error.
        ess: How many draws from the target itself these are worth.
        pareto_k: The shape of the weights' tail. Above 0.5, their variance is infinite.
    """

    def __init__(
        self,
        target: Target,
        params: Params,
        log_weights: Any,
        plan: str,
        seed: Any,
        problems: list[str],
    ) -> None:
        self._target, self._params, self._options = target, params, current()
        self.draws, self.plan, self.seed, self.problems = target.pack(params), plan, seed, []
        broken = ~(log_weights < np.inf)
        self.log_weights = np.where(broken, -np.inf, log_weights).astype(float, copy=False)
        self._peak, count = self.log_weights.max(), len(log_weights)
        if self._peak == -np.inf:
            found = "NaN" if broken.all() else "zero"
            raise ModelError(
                f"Every weight is zero: the proposal misses the target, whose density is {found} "
                f"at all {count:,} draws, such as {brief(self._row(0))}. Move or widen it."
            )
        self._weights = weights = np.exp(self.log_weights - self._peak)
        mean = weights.mean()
        self.log_evidence: Estimate = estimate(
            self._peak + np.log(mean), weights.std(ddof=1) / mean / count**0.5
        )
        self.ess = float(weights.sum() ** 2 / (weights @ weights))
        self.pareto_k = float(pareto_k(self.log_weights))
        self._report(*problems, *self._find_problems(int(broken.sum())))

    def _row(self, i: int) -> Params:
        return {name: self._params[name][i] for name in self._target.free}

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
            point = self._target.pack(self._target.example())
            program = lift(numbers, point, what="The function given to expect")
            values = map_rows(
                _evaluate, (program,), self.draws, item_bytes=program.footprint, label="draws"
            )
        return jax.tree.map(lambda x: self._checked_mean(x, self_normalized), values)

    def _checked_mean(self, values: np.ndarray, self_normalized: bool) -> Estimate:
        flat = values.reshape(len(values), -1).astype(float)
        flat[self._weights == 0] = 0  # f may be undefined where the target has no mass
        if (bad := ~np.isfinite(flat).all(axis=1)).any():
            row = int(bad.argmax())
            raise ModelError(
                f"The function given to expect is {brief(values[row])} at {brief(self._row(row))}, "
                "where the target has mass. Define it over the whole support."
            )
        terms = np.abs(flat).max(axis=1, initial=0) * self._weights
        if self.pareto_k <= 0.5 and (k := pareto_k(np.log(terms[terms > 0]))) > 0.7:
            self._report(
                f"The function times the weight has a heavy tail (Pareto k is {k:.2f}), so its "
                "mean is unreliable and may not exist. Use a proposal with more mass where the "
                "function is large."
            )
        if not terms.any():
            self._report(
                "The function is zero at every draw, so its estimate is 0 with no measure of "
                "error. For a rare event, use a proposal that reaches it."
            )
        mean, se = self._mean(flat, self_normalized)
        return estimate(mean.reshape(values.shape[1:]), se.reshape(values.shape[1:]))

    def _mean(self, flat: np.ndarray, self_normalized: bool = True) -> tuple[Any, Any]:
        if self_normalized:
            shares = self._weights / self._weights.sum()
            mean = shares @ flat
            return mean, np.sqrt(shares**2 @ (flat - mean) ** 2)
        terms, scale = self._weights[:, None] * flat, np.exp(self._peak)
        return scale * terms.mean(axis=0), scale * terms.std(axis=0, ddof=1) / len(flat) ** 0.5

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
        for name in self._target.free:
            values = self._params[name]
            flat = np.where(self._weights[:, None] > 0, values.reshape(len(values), -1), 0.0)
            mean, se = self._mean(flat)
            sd = np.sqrt(self._mean((flat - mean) ** 2)[0])
            for label, m, s, e in zip(
                element_names(name, values.shape[1:]), mean, sd, se, strict=True
            ):
                rows.append([label, rounded(m, e), rounded(s, e), rounded(e, e, 2)])
        heading = (
            f"Importance sampling: {len(self._weights):,} draws from {self.plan}\n"
            f"log evidence {self.log_evidence!r}, ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}"
        )
        return [heading, Table(["", "mean", "sd", "mcse"], rows)]
