"""The bootstrap: how a statistic varies over resamples of the data."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from ppl.errors import DataError, ModelError, check_choice, check_count, check_level
from ppl.execution.loops import pytree, static
from ppl.execution.options import current, float_dtype, options, precision, scoped
from ppl.variates import stream

from ..results import Result, element_names, estimate, rounded, some, table
from .influence import prepare_influence
from .intervals import METHODS, acceleration, bca_levels, limits, tie_margin
from .samples import Samples, as_samples, rows, take, units
from .statistic import Design, Statistic


@pytree
class Rows(Design):
    """Rows drawn with replacement. Each resample has its own range of the generator's counter."""

    units: tuple[tuple[int, ...], ...] = static()
    words: Any

    def version(self, samples: Samples, i: Array) -> Samples:
        drawn = list(samples)
        for number, unit in enumerate(self.units):
            count = rows(samples[unit[0]])
            index = stream.below(
                stream.child(stream.as_key(self.words), number), count, (count,), i
            )
            for k in unit:
                drawn[k] = take(samples[k], index)
        return tuple(drawn)


@scoped
def bootstrap(
    data: Any,
    statistic: Callable[..., Any],
    *,
    paired: bool = False,
    scheme: None = None,
    resamples: int = 9999,
    seed: Any = None,
    progress: bool | None = None,
) -> "Bootstrap":
    """Resample the rows of the data, and compute the statistic of each resample.

    Args:
        data: An array, dict of columns or data frame; or a tuple of these, which the statistic
            takes as separate arguments.
        statistic: A function of one sample, returning a number, an array or a dict of them.
        paired: Whether the samples of a tuple are resampled together, row by row.
        scheme: How to resample. `None` draws rows with replacement.
        seed: An integer or a JAX key. If left out, a fresh one is recorded on the result.
    """
    resamples, seed = check_count("resamples", resamples, 2), stream.resolve_seed(seed)
    if scheme is not None:
        raise ValueError(f"scheme must be None, got {scheme!r}.")
    design_words = np.asarray(stream.key_words(seed))
    samples = as_samples(data, paired)
    function = Statistic(statistic, samples)
    design = Rows(units(samples, paired), design_words)
    replicates = function.prepare(design, resamples, "resamples", progress)()
    try:
        influence: Any = prepare_influence(function, samples, paired, resamples)
    except Exception as error:  # only BCa needs it, and raises it then
        influence = error
    return Bootstrap(function, replicates, influence, seed)


class Bootstrap(Result):
    """Each attribute has the statistic's form: a number, an array or a dict of them.

    Attributes:
        estimate: The statistic of the data.
        replicates: The statistic of each resample, along a new first axis.
        se: Their standard deviation. `se.se` is its Monte Carlo error.
        bias: Their mean less the estimate, likewise with its error.
    """

    def __init__(self, statistic: Statistic, replicates: Any, influence: Any, seed: Any) -> None:
        self._statistic, self._influence, self._options = statistic, influence, current()
        self._centre, self._eps = statistic.value(), float(np.finfo(float_dtype()).eps)
        self._labels = [
            label
            for name, shape in statistic.shapes.items()
            for label in element_names(name or "statistic", shape)
        ]
        if (bad := ~np.isfinite(self._centre)).any():
            raise DataError(
                f"The statistic of the data is not finite: {self._names(bad)} is "
                f"{self._centre[bad][0]}. Look for a division by zero or a constant column."
            )
        self._columns = [column[np.isfinite(column)] for column in replicates.T]
        self._moments = np.array([*map(_moments, self._columns, self._centre)]).T
        self.seed, self.problems = seed, []
        self.estimate, self.replicates = (
            statistic.shaped(self._centre),
            statistic.shaped(replicates),
        )
        self.bias = statistic.shaped(*self._moments[:2], combine=estimate)
        self.se = statistic.shaped(*self._moments[2:], combine=estimate)
        self._count = len(replicates)
        self._report(*self._find_problems())

    def _names(self, chosen: Any) -> str:
        return some([self._labels[i] for i in np.flatnonzero(chosen)])

    def _find_problems(self) -> Iterator[str]:
        lost = self._count - np.array([len(column) for column in self._columns])
        if lost.any():
            yield (
                f"The statistic was NaN or infinite on {lost.max():,} of {self._count:,} resamples "
                f"({self._names(lost)}). They are left out, which can bias the rest. Define the "
                "statistic for resamples with repeated rows."
            )
        constant, edge = np.zeros((2, len(lost)), bool)
        for i, (column, centre) in enumerate(zip(self._columns, self._centre, strict=True)):
            if len(column) > 1:
                gaps, margin = column - centre, tie_margin(centre, column, self._eps)
                sides = np.mean(gaps < -margin), np.mean(gaps > margin)
                constant[i], edge[i] = max(sides) == 0, min(sides) == 0 and self._count >= 20
        if constant.any():
            yield (
                f"Every resample gave the same value of {self._names(constant)}, so its interval "
                "is one point, which understates any uncertainty. Check for constant data."
            )
        if (edge := edge & ~constant).any():
            yield (
                f"The estimate of {self._names(edge)} lies at the edge of its replicates, as a "
                "minimum or a value on a boundary does. Resampling rows is not consistent for "
                "such a statistic: use a parametric model instead."
            )

    def interval(self, level: float = 0.95, method: str = "bca") -> tuple[Any, Any]:
        """A confidence interval as `(low, high)`: "bca", "percentile", "basic" or "normal"."""
        check_choice("method", method, METHODS)
        ends, problems = self._limits(check_level(level), method)
        self._report(*problems)
        return self._statistic.shaped(ends[0]), self._statistic.shaped(ends[1])

    def _limits(self, level: float, method: str) -> tuple[np.ndarray, list[str]]:
        ends = np.full((2, len(self._centre)), np.nan)
        flat, sparse = np.zeros(ends.shape, bool)
        for i, (column, centre) in enumerate(zip(self._columns, self._centre, strict=True)):
            if len(column) < 2:
                continue
            levels, margin = (
                np.array([1 - level, 1 + level]) / 2,
                tie_margin(centre, column, self._eps),
            )
            if np.abs(column - centre).max() <= margin:
                ends[:, i] = centre
                continue
            if method == "bca":
                a = acceleration(self._shares()[:, i], margin / 4)
                flat[i] = np.isnan(a)
                levels = bca_levels(levels, centre, column, 0.0 if flat[i] else a, margin)
            sparse[i] = (
                method != "normal" and min(levels[0], 1 - levels[1]) * (len(column) + 1) < 0.99
            )
            ends[:, i] = limits(method, levels, centre, column)
        problems = [
            f"BCa's acceleration for {self._names(flat)} is undefined, because leaving out a row "
            "changes nothing or gives NaN, and is taken as 0. The statistic is not smooth here: "
            "compare with method='percentile'.",
            f"An end of the {100 * level:g}% {method} interval for {self._names(sparse)} lies "
            f"beyond the most extreme of {self._count:,} replicates. Use more resamples.",
        ]
        return ends, [
            text for text, found in zip(problems, (flat, sparse), strict=True) if found.any()
        ]

    def _shares(self) -> np.ndarray:
        if isinstance(self._influence, Exception):
            raise ModelError(
                "BCa needs the statistic of the data less one row, which fails: "
                f"{self._influence} Pass everything with one value for each row as data, or use "
                "method='percentile'."
            ) from self._influence
        if callable(self._influence):
            with options(**vars(self._options)), precision():
                self._influence = self._influence()
        return self._influence

    def _describe(self) -> str:
        method = "percentile" if isinstance(self._influence, Exception) else "bca"
        ends, problems = self._limits(0.95, method)
        self.problems += [text for text in problems if text not in self.problems]
        lines = [
            [label, *(rounded(x, moments[1]) for x in (centre, moments[0], moments[2], *pair))]
            for label, centre, moments, pair in zip(
                self._labels, self._centre, self._moments.T, ends.T, strict=True
            )
        ]
        name = method.replace("bca", "BCa")
        heading = f"Bootstrap of {self._count:,} resamples, with 95% {name} intervals"
        return f"{heading}\n\n{table(['', 'estimate', 'bias', 'se', 'low', 'high'], lines)}"


def _moments(column: np.ndarray, centre: float) -> tuple[float, ...]:
    """Bias and standard error, each followed by its Monte Carlo error."""
    if (count := len(column)) < 2:
        return (np.nan,) * 4
    gaps = column - centre
    bias, se = gaps.mean(), gaps.std(ddof=1)
    squares = np.square((gaps - bias) / (se or 1))
    return bias, se / count**0.5, se, se * squares.std() / (2 * count**0.5)
