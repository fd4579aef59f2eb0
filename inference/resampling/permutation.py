"""Permutation tests: the null says that some rearrangements of the data are as likely as it is."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.data import Columns
from ppl.errors import DataError, check_choice, check_count
from ppl.execution.loops import pytree
from ppl.variates import stream

from .arrangements import count_splits, shuffled, split_number
from .intervals import ALTERNATIVES
from .nesting import entry, seed_words
from .pvalues import Test, conditioning
from .samples import Groups, Samples, as_samples, labelled, rows, take
from .schemes.base import unit_key
from .statistic import Design, Statistic

MOST_SWAPPED = 8  # samples, whose orders are listed in a table

# In each design, `words` of None takes every arrangement in turn.


@pytree
class _Dealt(Design):
    words: Any

    def version(self, samples: Samples, i: Array) -> Samples:
        sizes = tuple(map(rows, samples))
        if self.words is None:
            order = split_number(i, sizes)
        else:
            order = shuffled(unit_key(self.words), sum(sizes), i)
        pooled = jax.tree.map(lambda *parts: jnp.concatenate(parts), *samples)
        return tuple(take(pooled, index) for index in jnp.split(order, np.cumsum(sizes)[:-1]))


@pytree
class _Repaired(Design):
    """Every sample but the first is put in a new order. One alone is, too."""

    words: Any

    def version(self, samples: Samples, i: Array) -> Samples:
        count, moved = rows(samples[0]), list(samples)
        for k in range(len(samples) > 1, len(samples)):
            if self.words is None:
                i, rank = jnp.divmod(i, math.factorial(count))
                moved[k] = take(samples[k], split_number(rank, (1,) * count))
            else:
                moved[k] = take(samples[k], shuffled(unit_key(self.words, k), count, i))
        return tuple(moved)


@pytree
class _Swapped(Design):
    """Each row's values change places among the samples. Those of one sample change sign."""

    words: Any

    def version(self, samples: Samples, i: Array) -> Samples:
        orders = np.array(list(itertools.permutations(range(max(2, len(samples))))))
        count, ways = rows(samples[0]), len(orders)
        if self.words is None:
            choice = i // ways ** np.arange(count) % ways
        else:
            choice = stream.below(unit_key(self.words), ways, (count,), i)
        sources = (
            samples if len(samples) > 1 else (samples[0], jax.tree.map(jnp.negative, samples[0]))
        )

        def chosen(which: Array) -> Any:
            def select(*parts: Array) -> Array:
                case = jnp.expand_dims(which, range(1, parts[0].ndim))
                return jax.lax.select_n(jnp.broadcast_to(case, parts[0].shape), *parts)

            return jax.tree.map(select, *sources)

        table = jnp.asarray(orders.T, np.int32)
        return tuple(chosen(take(table[k], choice)) for k in range(len(samples)))


@entry
def permutation_test(
    data: Any,
    statistic: Callable[..., Any],
    *,
    kind: str = "independent",
    alternative: str = "two-sided",
    resamples: int = 9999,
    seed: Any = None,
    groups: Any = None,
    progress: bool | None = None,
) -> Test:
    """Set the statistic against its values for rearrangements of the data.

    Args:
        kind: "independent" deals the pooled rows out to the samples again. "pairings" matches
            the rows of paired samples anew. "signs" swaps values within pairs, or for one sample
            changes their signs.
        alternative: "less", "greater", or "two-sided" for twice the smaller of those p-values.
        resamples: If the arrangements are no more than this, all are used and the test is exact.
        groups: Labels, or a column's name, that split one sample into several, in sorted order.
    """
    check_choice("kind", kind, ("independent", "pairings", "signs"))
    check_choice("alternative", alternative, ALTERNATIVES)
    resamples = check_count("resamples", resamples)
    samples = as_samples(
        data if groups is None else _split(data, groups, kind), kind != "independent"
    )
    count, number = rows(samples[0]), len(samples)
    design: Any
    if kind == "independent":
        if number < 2:
            raise DataError(
                "kind='independent' needs two samples or more. Pass a tuple of them, or `groups`; "
                "for one sample, use kind='signs'."
            )
        samples, design, moves = _alike(samples), _Dealt, "labels"
        total = count_splits(tuple(map(rows, samples)))
    elif kind == "pairings":
        design, moves, total = (
            _Repaired,
            "pairings",
            _power(count_splits((1,) * min(count, 30)), max(1, number - 1)),
        )
    else:
        if number > MOST_SWAPPED:
            raise DataError(f"kind='signs' takes at most {MOST_SWAPPED} samples, got {number}.")
        if number == 1 and any(x.dtype == bool for x in jax.tree.leaves(samples)):
            raise DataError("kind='signs' cannot change the sign of booleans. Pass -1 and 1.")
        samples, design, moves = _alike(samples), _Swapped, None
        total = _power(math.factorial(max(2, number)), count)

    seed, words = (seed, None) if (exact := total <= resamples) else seed_words(seed)
    function = Statistic(statistic, samples, moves)
    function.start()
    null = function.prepare(design(words), int(min(total, resamples)), "arrangements", progress)()
    observed, condition = function.value(infinite=True), conditioning(samples)
    return Test("Permutation test", function, observed, null, condition, alternative, seed, exact)


def _power(base: float, exponent: int) -> float:
    return base**exponent if exponent * math.log(base) < 43 else math.inf


def _split(data: Any, groups: Any, kind: str) -> Samples:
    data, codes = labelled(data, groups, "groups")
    sample, *others = as_samples(data, paired=False)
    if others or kind != "independent":
        raise DataError("`groups` splits one sample, for kind='independent'. Leave it out.")
    Groups(codes, rows(sample), "groups").at_least_two("groups")
    return tuple(take(sample, np.flatnonzero(codes == k)) for k in range(codes.max() + 1))


def _alike(samples: Samples) -> Samples:
    """Samples that can exchange rows: of one form, and cast to one type."""
    shapes = [jax.tree.map(lambda x: x.shape[1:], sample) for sample in samples]
    if any(shape != shapes[0] for shape in shapes):
        raise DataError(f"The samples must have the same columns, but their rows are {shapes}.")

    def cast(*parts: Any) -> Any:
        if isinstance(parts[0], dict):
            found = {name: cast(*(part[name] for part in parts)) for name in parts[0]}
            return [Columns({name: x[k] for name, x in found.items()}) for k in range(len(parts))]
        return [part.astype(np.result_type(*(x.dtype for x in parts))) for part in parts]

    return tuple(cast(*samples))
