"""A kernel estimate of a million points on a grid of 512, bandwidth by Silverman's rule."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .harness import OURS, Case

SIZE, POINTS = 1_000_000, 512
Job = Callable[[int], Any]


def data() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(size=SIZE) + 3 * (rng.random(SIZE) < 0.3)


def ours() -> Job:
    from ppl.inference.smoothing import kde

    x = data()
    return lambda seed: kde(x).grid(POINTS)


def statsmodels() -> Job:
    from statsmodels.nonparametric.kde import KDEUnivariate

    x = data()

    def job(seed: int) -> Any:
        # Its default grid has a point for each observation, which is several times slower.
        fitted = KDEUnivariate(x).fit(bw="silverman", fft=True, gridsize=POINTS)
        return fitted.support, fitted.density

    return job


def score(result: Any) -> dict[str, Any]:
    """The two grids differ, so compare between their points."""
    return {"answer": np.interp([-1, 0, 1.5, 3], *result).tolist(), "error": [2e-4] * 4}


CASES = {"kde": Case({OURS: ours, "statsmodels": statsmodels}, score)}
