"""The classical checks that a chain has settled, and that chains cover the same ground."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppl.errors import check_count, check_level

from .blocks import (
    Array,
    as_draws,
    by_chain,
    check_fraction,
    frozen,
    per_quantity,
    pooled,
    standardized,
)
from .correlation import correlation_time
from .intervals import equal_tailed
from .precision import ESS_DRAWS
from .ranks import below_quantile


def geweke(draws: ArrayLike, *, first: float = 0.1, last: float = 0.5) -> Any:
    """For each chain, a z-score for the mean of its `first` share against that of its `last`.

    It is about standard normal if the chain had settled by its first draw.
    """
    if check_fraction("first", first) + check_fraction("last", last) > 1:
        raise ValueError(f"first and last must sum to at most 1, got {first!r} and {last!r}.")

    def score(block: Array) -> Array:
        values, length = standardized(block)[0], block.shape[2]
        early, late = int(first * length), int(last * length)
        if min(early, late) < ESS_DRAWS:
            return np.full(len(block), np.nan)
        windows = values[..., :early], values[..., -late:]
        difference = pooled(windows[0]).mean(axis=1) - pooled(windows[1]).mean(axis=1)
        return difference / np.sqrt(sum(map(_variance_of_mean, windows)))

    return by_chain(score, draws, ESS_DRAWS)


def _variance_of_mean(window: Array) -> Array:
    variance = pooled(window).var(axis=1, ddof=1) * correlation_time(window) / window.shape[2]
    return np.where(frozen(window)[:, 0], 0, variance)


def ks_blocks(draws: ArrayLike, blocks: int = 2) -> Any:
    """For each chain, a p-value for its consecutive `blocks` having one distribution.

    Each block is compared with the last by the Kolmogorov-Smirnov distance, at their effective
    sample size. The smallest p-value is multiplied by the number of comparisons.
    """
    from scipy.special import kolmogorov

    blocks = check_count("blocks", blocks, 2)

    def pvalue(chain: Array) -> Array:
        size = chain.shape[2] // blocks
        parts = chain[..., -blocks * size :].reshape(len(chain), blocks, size)
        distance = np.max([_distance(parts[:, i], parts[:, -1]) for i in range(blocks - 1)], axis=0)
        # The distance is a difference of indicators' means, so it is their correlation that counts.
        # It comes from the last block alone, or else an early transient would excuse itself.
        settled = parts[:, -1:]
        ordered = np.sort(pooled(settled))
        times = [
            correlation_time(below_quantile(settled, ordered, prob).astype(float))
            for prob in (0.25, 0.5, 0.75)
        ]
        effective = size / np.fmax(np.fmax.reduce(times), 1)
        result = np.minimum((blocks - 1) * kolmogorov(distance * np.sqrt(effective / 2)), 1)
        return np.where(frozen(chain)[:, 0], np.nan, result)

    return by_chain(pvalue, draws, blocks * ESS_DRAWS)


def _distance(one: Array, other: Array) -> Array:
    """The largest gap between the distribution functions of rows of equal length."""
    both = np.concatenate([one, other], axis=1)
    order = both.argsort(axis=1)
    gap = np.where(order < one.shape[1], 1, -1).cumsum(axis=1)[:, :-1]
    # Among equal values, the gap counts only after the last.
    steps = np.diff(np.take_along_axis(both, order, 1)) > 0
    return np.abs(gap * steps).max(axis=1) / one.shape[1]


def interval_ratio(draws: ArrayLike, level: float = 0.8) -> Any:
    """The length of the central interval of all chains, over its average length in single chains.

    This is Brooks and Gelman's R-hat without moments. It is near 1 when chains agree.
    """
    level = check_level(level)

    def ratio(block: Array) -> Array:
        count, chains, length = block.shape
        together = np.diff(equal_tailed(np.sort(pooled(block)), level), axis=0)[0]
        alone = np.diff(equal_tailed(np.sort(block.reshape(-1, length)), level), axis=0)
        return together / alone.reshape(count, chains).mean(axis=1) * (1 if chains > 1 else np.nan)

    return per_quantity(ratio, as_draws(draws), 4)
