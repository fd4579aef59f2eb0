"""How much each row sways a statistic, found by leaving it out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.execution.loops import pytree, static

from .samples import Samples, rows, take, units
from .statistic import Design, Statistic

EXACT_ROWS = 5000


@pytree
class LeaveOut(Design):
    """Version `i` lacks the i-th run of `size` rows, in the given `order`, from some samples."""

    unit: tuple[int, ...] = static()
    size: int = static()
    order: Any = None

    def version(self, samples: Samples, i: Array) -> Samples:
        count = rows(samples[self.unit[0]]) - self.size
        index = jnp.arange(count)
        index += self.size * (index >= jnp.minimum(i * self.size, count))
        index = index if self.order is None else take(self.order, index)
        return tuple(take(x, index) if k in self.unit else x for k, x in enumerate(samples))

    def example(self, samples: Samples) -> Samples:
        def shorter(x: Any) -> Any:
            return jax.ShapeDtypeStruct((len(x) - self.size, *x.shape[1:]), x.dtype)

        return tuple(
            jax.tree.map(shorter, x) if k in self.unit else x for k, x in enumerate(samples)
        )


def prepare_influence(
    statistic: Statistic, samples: Samples, paired: bool, resamples: int
) -> Callable[[], np.ndarray]:
    """Work that will give each row's share of the statistic's error, for all samples together.

    Leaving out each of many rows would take quadratic time, so they then go in random groups. A
    group's share is the sum of its rows', which keeps the variance and the skewness of the total.
    """
    parts = []
    for unit in units(samples, paired):
        count = rows(samples[unit[0]])
        design = LeaveOut(unit, 1)
        if count > max(EXACT_ROWS, resamples):
            size = -(-count // int(np.clip(resamples // 2, 50, 1000)))
            design = LeaveOut(unit, size, np.random.default_rng(0).permutation(count))
        work = statistic.prepare(design, -(-count // design.size), "jackknife samples")
        parts.append((work, 1 - design.size / count))

    def influence() -> np.ndarray:
        values = [(work(), share) for work, share in parts]
        centred = [(x - x[0], share) for x, share in values]  # equal values then give exact zeros
        return np.concatenate([(x.mean(axis=0) - x) * share for x, share in centred])

    return influence
