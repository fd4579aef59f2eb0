"""Schemes for independent rows: drawn with replacement, weighted, or fewer than there are."""

import dataclasses
from functools import partial
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.errors import ModelError, check_count
from ppl.execution.loops import pytree, static
from ppl.variates import stream

from ..arrangements import shuffled
from ..influence import of_rows
from ..samples import Samples, as_samples, moves, rows, units
from ..statistic import Design
from ..substitutes import Function, weighted
from .base import Picked, Picker, Plan, Scheme, unit_key


@pytree
class AnyRows(Picker):
    size: int | None = static(default=None)
    replace: bool = static(default=True)

    def index(self, key: Array, count: int, i: Array) -> Array:
        if self.replace:
            return stream.below(key, count, (self.length(count),), i)
        return shuffled(key, count, i)[: self.size]

    def length(self, count: int) -> int:
        return self.size or count


class Rows(Scheme):
    """The plain bootstrap."""

    def _plan(self, data: Any, function: Function, paired: bool, words: Any) -> Plan:
        samples = as_samples(data, paired)
        sets = units(samples, paired)
        design = Picked(sets, (AnyRows(),) * len(sets), words)
        return Plan(function, samples, design, moves(samples, paired), partial(of_rows, paired))


@dataclasses.dataclass(frozen=True)
class MOutOfN(Scheme):
    """Resamples of `m` rows, for statistics such as a maximum, where the plain bootstrap fails.

    Args:
        m: Small beside the number of rows n, such as its square root.
        rate: The estimate's error shrinks as `n ** -rate`. That of a maximum has rate 1.
        replace: False gives subsampling (Politis and Romano 1994).
    """

    m: int
    _: dataclasses.KW_ONLY
    rate: float = 0.5
    replace: bool = True

    def __post_init__(self) -> None:
        check_count("m", self.m, 2)
        if not isinstance(self.rate, Real) or not 0 < self.rate < np.inf:
            raise ValueError(f"rate must be a positive number such as 0.5, got {self.rate!r}.")

    def _plan(self, data: Any, function: Function, paired: bool, words: Any) -> Plan:
        self._need_pairs(samples := as_samples(data, paired), paired)
        m, n = int(self.m), rows(samples[0])
        if m >= n:
            raise ValueError(f"m must be below the number of rows, {n}; got {m}.")
        # A subsample shares rows with the data, and so strays less than a fresh sample would.
        share = m / n if self.replace else m / (n - m)
        design = Picked(units(samples, True), (AnyRows(m, bool(self.replace)),), words)
        return Plan(
            function,
            samples,
            design,
            "together",
            methods=("basic", "normal"),
            scales=(share**self.rate, share),
            regular=False,
        )


@pytree
class _Dirichlet(Design):
    words: Any

    def version(self, samples: Samples, i: Array) -> Samples:
        gaps = -jnp.log(stream.uniform(unit_key(self.words), samples[-1].shape, i))
        return (*samples[:-1], gaps / gaps.sum())


@dataclasses.dataclass(frozen=True)
class Bayesian(Scheme):
    """Every row is kept, with flat Dirichlet weights that sum to 1 (Rubin 1981).

    The statistic takes them as `weights`. The replicates are draws from its posterior.
    """

    def _plan(self, data: Any, function: Function, paired: bool, words: Any) -> Plan:
        self._need_pairs(samples := as_samples(data, paired), paired)
        if (with_weights := weighted(function, samples)) is None:
            raise ModelError(
                "The Bayesian bootstrap needs a statistic with an argument named `weights`, such "
                "as stats.mean or `lambda x, weights: jnp.sum(weights * x)`."
            )
        even = np.full(count := rows(samples[0]), 1 / count)
        design, methods = _Dirichlet(words), ("percentile", "normal")
        return Plan(with_weights, (*samples, even), design, methods=methods, nests=False)
