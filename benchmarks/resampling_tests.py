"""Permutation tests, for the resampling suite. The null holds, so the p-values can be compared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .harness import OURS

X, Y = np.random.default_rng(1).normal(size=(2, 500, 4))
RESAMPLES = {"permutation": 9999, "energy": 999, "distance-covariance": 999}
Job = Callable[[int], Any]


def answer(case: str, pvalue: float) -> Any:
    return [pvalue], [(pvalue * (1 - pvalue) / RESAMPLES[case]) ** 0.5]


def ours(case: str) -> Job:
    from ppl.inference import permutation_test, stats

    data, statistic, kind = {
        "permutation": ((X[:, 0], Y[:, 0]), lambda x, y: x.mean() - y.mean(), "independent"),
        "energy": ((X, Y), stats.energy, "independent"),
        "distance-covariance": ((X, Y), stats.distance_covariance, "pairings"),
    }[case]

    def job(seed: int) -> Any:
        settings = {"alternative": "greater", "resamples": RESAMPLES[case], "seed": seed}
        return answer(case, permutation_test(data, statistic, kind=kind, **settings).pvalue.value)

    return job


def scipy(case: str) -> Job:
    from scipy import stats

    def difference(x: Any, y: Any, axis: int) -> Any:
        return x.mean(axis) - y.mean(axis)

    def job(seed: int) -> Any:
        settings = {"alternative": "greater", "n_resamples": RESAMPLES[case], "batch": 100}
        result = stats.permutation_test((X[:, 0], Y[:, 0]), difference, rng=seed, **settings)
        return answer(case, result.pvalue)

    return job


def dcor(case: str) -> Job:
    from dcor import homogeneity, independence

    test = homogeneity.energy_test if case == "energy" else independence.distance_covariance_test
    workers = 2 if case == "energy" else 1  # the quicker for each

    def job(seed: int) -> Any:
        result = test(X, Y, num_resamples=RESAMPLES[case], random_state=seed, n_jobs=workers)
        return answer(case, result.pvalue)

    return job


CONTENDERS = {
    case: {OURS: partial(ours, case), name: partial(peer, case)}
    for case, name, peer in [
        ("permutation", "SciPy", scipy),
        ("energy", "dcor", dcor),
        ("distance-covariance", "dcor", dcor),
    ]
}
