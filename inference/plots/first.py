"""`result.plot()`: the picture that one would want first, for each kind of result."""

from collections.abc import Callable
from typing import Any

from . import chains, resampled, summaries

# By class name, so that no family is imported for its picture. A subclass inherits its parent's.
PICTURES: dict[str, Callable[[Any], Any]] = {
    "Bootstrap": resampled.bootstrap,
    "Calibration": summaries.calibration,
    "Comparison": summaries.comparison,
    "CrossValidation": summaries.losses,
    "Fit": chains.overview,
    "Forecast": summaries.forecast,
    "Histogram": summaries.histogram,
    "Importance": summaries.weighted,
    "Jackknife": summaries.influence,
    "KernelDensity": summaries.kernel_density,
    "Loo": summaries.loo,
    "Study": summaries.study,
    "Test": resampled.null,
}


def first_look(result: Any) -> Any:
    for cls in type(result).__mro__:
        if cls.__name__ in PICTURES:
            return PICTURES[cls.__name__](result)
    raise TypeError(
        f"A result of type {type(result).__name__} has no picture. Print it to see its figures."
    )
