"""Intervals that hold a given share of the draws."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppl.errors import check_choice, check_level

from .blocks import Array, as_draws, per_quantity, pooled
from .ranks import quantile


def interval(draws: ArrayLike, level: float = 0.95, kind: str = "equal") -> tuple[Any, Any]:
    """`(low, high)` for each quantity in an array of shape (chains, draws, ...).

    - "equal": leaves out the same share of the draws on each side.
    - "hdi": the shortest, which for a density with one mode is the highest-density interval.
    """
    level = check_level(level)
    check_choice("kind", kind, ("equal", "hdi"))
    ends = equal_tailed if kind == "equal" else _shortest
    low, high = per_quantity(
        lambda block: ends(np.sort(pooled(block)), level), as_draws(draws), 1, (2,)
    )
    return low, high


def equal_tailed(ordered: Array, level: float) -> Array:
    return np.stack([quantile(ordered, (1 - level) / 2), quantile(ordered, (1 + level) / 2)])


def _shortest(ordered: Array, level: float) -> Array:
    count, size = ordered.shape
    span = int(level * size)
    start = (ordered[:, span:] - ordered[:, : size - span]).argmin(axis=1)
    return ordered[np.arange(count), [start, start + span]]
