"""The bootstrap against SciPy: 10,000 resamples of 1,000 rows, with a percentile interval."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .harness import OURS, Case

X, NOISE = np.random.default_rng(0).normal(size=(2, 1000))
Y = X + NOISE
RESAMPLES = 10_000


def ours(case: str) -> Callable[[int], Any]:
    import jax.numpy as jnp

    from ppl.inference import bootstrap

    data, statistic = {
        "mean": (X, jnp.mean),
        "correlation": ((X, Y), lambda x, y: jnp.corrcoef(x, y)[0, 1]),
    }[case]

    def job(seed: int) -> Any:
        result = bootstrap(data, statistic, paired=True, resamples=RESAMPLES, seed=seed)
        return result.interval(method="percentile"), result.se

    return job


def scipy(case: str) -> Callable[[int], Any]:
    from scipy import stats

    def correlation(x: Any, y: Any, axis: int) -> Any:
        # Several times as fast as stats.pearsonr, which also works out a p-value.
        x, y = (a - a.mean(axis, keepdims=True) for a in (x, y))
        return np.vecdot(x, y) / np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))

    data, statistic = {"mean": ((X,), np.mean), "correlation": ((X, Y), correlation)}[case]

    def job(seed: int) -> Any:
        # Small batches stay in the cache, and are SciPy's fastest setting.
        settings = {"n_resamples": RESAMPLES, "batch": 100, "method": "percentile", "rng": seed}
        result = stats.bootstrap(data, statistic, paired=len(data) > 1, **settings)
        return result.confidence_interval, result.standard_error

    return job


def score(result: Any) -> dict[str, Any]:
    # The 2.5% quantile of B normal replicates has an error of 2.67 sd / sqrt(B).
    limits, se = result
    return {"answer": list(map(float, limits)), "error": [2.67 * float(se) / RESAMPLES**0.5] * 2}


CASES = {
    name: Case({OURS: partial(ours, name), "SciPy": partial(scipy, name)}, score)
    for name in ("mean", "correlation")
}
