"""Spot chains that a random start has left where the density is negligible."""

from typing import Any

import numpy as np

LEAST_WARMUP = 100
KEPT = 20
MARGIN = 50.0  # in log mass: far more than the roughness of the estimate


class Screen:
    """Watches a few draws of each chain, early in warm-up."""

    def __init__(self, warmup: int, chains: int) -> None:
        self.stop = int(0.3 * warmup)
        self._steps = np.unique(np.linspace(self.stop * 2 // 3, self.stop - 1, KEPT).astype(int))
        self._draws: list[list[Any]] = [[] for _ in range(chains)]
        self._heights: list[list[Any]] = [[] for _ in range(chains)]

    def add(self, chain: int, start: int, draws: list[Any], log_density: Any) -> None:
        rows = (
            self._steps[(self._steps >= start) & (self._steps < start + len(log_density))] - start
        )
        if rows.size:
            self._heights[chain].append(log_density[rows])
            self._draws[chain].append(np.hstack([x[rows].reshape(rows.size, -1) for x in draws]))

    def stranded(self) -> tuple[int, dict[int, float]]:
        """The best chain, and for each stranded one how far its log-density falls short.

        A low, wide mode can hold real mass, so a chain is credited with any extra width.
        """
        heights = np.array([np.concatenate(parts) for parts in self._heights])
        best = int(np.argmax(heights.mean(axis=1)))
        gaps = heights[best].mean() - heights.max(axis=1)
        margin = MARGIN + 10 * heights[best].std()
        if not np.any(gaps > margin):
            return best, {}
        widths = np.array([np.concatenate(parts).std(axis=0) for parts in self._draws])
        varied = widths[best] > 0
        if not varied.any():
            return best, {}
        credit = np.log(np.maximum(widths[:, varied] / widths[best, varied], 1)).sum(axis=1)
        return best, {int(c): float(gaps[c]) for c in np.flatnonzero(gaps - credit > margin)}
