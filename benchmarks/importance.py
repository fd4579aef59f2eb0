"""Importance sampling on the caesarean probit, beside the same method in NumPy and SciPy.

Each contender finds the mode, draws a million points from a t(5) fitted there, and returns the log
evidence and the posterior means with their standard errors.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .harness import OURS, Case

DRAWS, DEGREES, PRIOR_VARIANCE = 1_000_000, 5, 10.0
CHUNK = 8192  # NumPy is fastest on pieces that stay in the cache

_DATA = np.genfromtxt(
    Path(__file__).parent.parent / "models/data/caesarean.csv", delimiter=",", names=True
)
X = np.column_stack([np.ones(len(_DATA)), _DATA["planned"], _DATA["risk"], _DATA["antibiotics"]])
Y, N = _DATA["infections"], _DATA["births"]


def ours() -> Callable[[int], Any]:
    from ppl.inference import importance
    from ppl.models import probit

    def job(seed: int) -> Any:
        result = importance(probit(x=X, y=Y, trials=N), draws=DRAWS, seed=seed, progress=False)
        evidence, mean = result.log_evidence, result.expect(lambda p: p["beta"])
        return np.append(evidence.value, mean.value), np.append(evidence.se, mean.se)

    return job


def numpy_scipy() -> Callable[[int], Any]:
    from scipy import optimize, special, stats

    size = X.shape[1]
    constant = np.log(special.comb(N, Y)).sum() - size / 2 * np.log(2 * np.pi * PRIOR_VARIANCE)

    def log_posterior(beta: Any) -> Any:
        p = special.ndtr(X @ beta).clip(1e-300, 1 - 1e-16)  # twice as fast as two log_ndtr
        prior = np.einsum("i...,i...", beta, beta) / (2 * PRIOR_VARIANCE)
        return constant + Y @ np.log(p) + (N - Y) @ np.log(1 - p) - prior

    def job(seed: int) -> Any:
        rng = np.random.default_rng(seed)
        mode = optimize.minimize(lambda beta: -log_posterior(beta), np.zeros(size))
        factor = np.linalg.cholesky(mode.hess_inv)
        peak = stats.multivariate_t(mode.x, mode.hess_inv, DEGREES).logpdf(mode.x)
        beta, log_weights = np.empty((size, DRAWS)), np.empty(DRAWS)
        for start in range(0, DRAWS, CHUNK):
            part = slice(start, min(start + CHUNK, DRAWS))
            z = rng.standard_normal((size, part.stop - start))
            z *= np.sqrt(DEGREES / rng.chisquare(DEGREES, z.shape[1]))
            beta[:, part] = points = factor @ z + mode.x[:, None]
            log_q = peak - (DEGREES + size) / 2 * np.log(1 + np.einsum("ij,ij->j", z, z) / DEGREES)
            log_weights[part] = log_posterior(points) - log_q
        weights = np.exp(log_weights - (top := log_weights.max()))
        shares = weights / (total := weights.sum())
        mean = beta @ shares
        beta -= mean[:, None]
        se = np.sqrt(np.square(beta, out=beta) @ shares**2)
        evidence = top + np.log(total / DRAWS)
        return np.append(evidence, mean), np.append(shares.std() * DRAWS**0.5, se)

    return job


def score(found: Any) -> dict[str, Any]:
    return {"answer": found[0].tolist(), "error": found[1].tolist()}


CASES = {"caesarean, a million draws": Case({OURS: ours, "NumPy and SciPy": numpy_scipy}, score)}
