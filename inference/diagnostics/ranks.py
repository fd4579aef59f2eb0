"""Normal scores: draws replaced by the normal quantiles of their ranks.

Diagnostics of the scores hold for heavy tails, and do not change when a parameter is transformed
(Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from .blocks import Array, pooled, split


class Ranked:
    """A block sorted once, for the scores, the folded scores and the quantiles."""

    def __init__(self, block: Array) -> None:
        self.block = block
        halves = split(block)
        self._shape = halves.shape
        self._order, self._sorted = _sort(pooled(halves))
        self.scores = self._in_place(self._order, self._sorted)

    def folded_scores(self) -> Array:
        """Scores of the distance from the median, which show chains that differ in spread."""
        middle = self._sorted.shape[1] // 2
        median = self._sorted[:, middle - 1] / 2 + self._sorted[:, middle] / 2
        distance = np.abs(self._sorted - median[:, None])
        # Two ascending runs, which a stable sort merges in one pass.
        order = self._order.copy()
        for array in (distance, order):
            array[:, :middle] = array[:, middle - 1 :: -1]
        merge, distance = _sort(distance, stable=True)
        return self._in_place(order.take(merge), distance)

    def ordered(self) -> Array:
        """All draws in ascending order, with the middle ones that an odd split leaves out."""
        return np.sort(pooled(self.block)) if self.block.shape[2] % 2 else self._sorted

    def _in_place(self, order: Array, ordered: Array) -> Array:
        scores = np.empty(order.size)
        scores[order] = _sorted_scores(ordered)
        return scores.reshape(self._shape)


def quantile(ordered: Array, prob: float) -> Array:
    """The linearly interpolated quantile of each sorted row."""
    index, weight = divmod((ordered.shape[1] - 1) * prob, 1)
    low, high = ordered[:, int(index)], ordered[:, min(int(index) + 1, ordered.shape[1] - 1)]
    return low + weight * (high - low)


def below_quantile(block: Array, ordered: Array, prob: float) -> Array:
    # Against a draw, since an interpolated value can round to either neighbour.
    return block <= ordered[:, int((ordered.shape[1] - 1) * prob), None, None]


def _sort(rows: Array, stable: bool = False) -> tuple[Array, Array]:
    """Flat indices that sort each row, and the sorted rows."""
    order = np.argsort(rows, axis=1, kind="stable" if stable else None)
    order += rows.shape[1] * np.arange(len(rows))[:, None]
    return order, rows.take(order)


def _sorted_scores(ordered: Array) -> Array:
    """Scores for sorted rows. Equal values share the average of their ranks."""
    size = ordered.shape[1]
    table = _score_table(size)
    tied = np.zeros(ordered.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=tied[:, 1:])
    if not tied.any():
        return table[::2]
    starts = np.flatnonzero(~tied)
    counts = np.diff(starts, append=ordered.size)
    doubled = 2 * (starts - starts // size * size) + counts - 1
    return np.repeat(table.take(doubled), counts).reshape(ordered.shape)


@lru_cache(maxsize=4)
def _score_table(size: int) -> Array:
    """Blom's scores for the ranks 1, 1.5, 2, ..., size."""
    probs = (np.arange(size) / 2 + 5 / 8) / (size + 1 / 4)
    # The standard library's quantile function spares a first fit the import of SciPy.
    lower = np.fromiter(map(NormalDist().inv_cdf, probs.tolist()), float, size)
    return np.concatenate([lower, -lower[-2::-1]])
