"""Confidence limits from the replicates of one number."""

from statistics import NormalDist

import numpy as np

METHODS = ("bca", "percentile", "basic", "normal")
_NORMAL = NormalDist()


def tie_margin(estimate: float, replicates: np.ndarray, eps: float) -> float:
    """Replicates this near the estimate differ from it only by the order of a sum."""
    return 8 * eps * max(abs(estimate), float(np.std(replicates)))


def acceleration(influence: np.ndarray, noise: float) -> float:
    """A sixth of the skewness of the statistic's linear part; NaN if it is lost in `noise`."""
    largest = np.abs(influence).max()
    if not noise < largest < np.inf:
        return np.nan
    scaled = influence / largest
    return float(np.sum(scaled**3) / (6 * np.sum(scaled**2) ** 1.5))


def bca_levels(
    levels: np.ndarray, estimate: float, replicates: np.ndarray, a: float, margin: float
) -> np.ndarray:
    """The quantiles of the replicates at which BCa's limits lie (Efron 1987)."""
    gaps, least = replicates - estimate, 0.5 / len(replicates)
    below = (np.mean(gaps < -margin) + np.mean(gaps <= margin)) / 2
    bias = _NORMAL.inv_cdf(min(max(float(below), least), 1 - least))
    z = bias + np.array([_NORMAL.inv_cdf(level) for level in levels])
    return np.array([_NORMAL.cdf(x) for x in bias + z / np.maximum(1 - a * z, 1e-6)])


def limits(method: str, levels: np.ndarray, estimate: float, replicates: np.ndarray) -> np.ndarray:
    """Limits at the given levels. Those of "bca" must be adjusted already."""
    if method == "normal":
        return estimate + replicates.std(ddof=1) * np.array([_NORMAL.inv_cdf(p) for p in levels])
    if method == "basic":
        return 2 * estimate - np.quantile(replicates, 1 - levels)
    return np.quantile(replicates, levels)
