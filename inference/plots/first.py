"""`result.plot()`: the picture that one would want first, for each kind of result."""

from collections.abc import Callable
from typing import Any

from . import chains, marginals, resampled, runs, summaries

# By class name, so that no family is imported for its picture. A subclass inherits its parent's.
PICTURES: dict[str, Callable[[Any], Any]] = {
    "Annealed": runs.annealing,
    "Approximate": runs.abc,
    "Approximation": marginals.density,
    "Bootstrap": resampled.bootstrap,
    "Calibration": summaries.calibration,
    "Climbed": runs.climb,
    "Comparison": summaries.comparison,
    "CrossValidation": summaries.losses,
    "Events": runs.events,
    "Fit": chains.overview,
    "Forecast": summaries.forecast,
    "Histogram": summaries.histogram,
    "Importance": runs.weighted,
    "Integral": marginals.forest,
    "Jackknife": summaries.influence,
    "KernelDensity": summaries.kernel_density,
    "Loo": summaries.loo,
    "Optimum": marginals.forest,
    "Paths": runs.paths,
    "RatioTest": summaries.ratio_test,
    "Rejection": marginals.density,
    "Study": summaries.study,
    "Tempered": runs.tempering,
    "Test": resampled.null,
    "Variational": runs.variational,
}


def first_look(result: Any) -> Any:
    for cls in type(result).__mro__:
        if cls.__name__ in PICTURES:
            return PICTURES[cls.__name__](result)
    raise TypeError(
        f"A result of type {type(result).__name__} has no picture. Print it to see its figures."
    )
