"""The data of a resampling method: one or more samples, whose rows are the observations."""

from typing import Any

import jax
import numpy as np

from ppl.data import intake, named_arrays, refuse_missing
from ppl.errors import DataError

Samples = tuple[Any, ...]


def as_samples(data: Any, paired: bool) -> Samples:
    """Each sample as an array or `Columns`, checked."""
    if not isinstance(paired, bool | np.bool_):
        raise ValueError(f"paired must be True or False, got {paired!r}.")
    several = isinstance(data, tuple) and any(map(_has_rows, data))
    named = {f"data[{i}]": x for i, x in enumerate(data)} if several else {"data": data}
    samples = {name: intake(name, value) for name, value in named.items()}
    for name, sample in samples.items():
        arrays = dict(named_arrays(name, sample))
        for label, array in arrays.items():
            if not array.ndim:
                raise DataError(f"{label} is one number, {array}. Pass an array of observations.")
        _check_lengths({label: len(array) for label, array in arrays.items()}, "columns")
        if (count := rows(sample) if arrays else 0) < 2:
            raise DataError(
                f"{name} has {'one row' if count else 'no rows'}; at least 2 are needed."
            )
        refuse_missing(name, sample)
    if paired:
        _check_lengths({name: rows(sample) for name, sample in samples.items()}, "paired samples")
    return tuple(samples.values())


def _has_rows(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _check_lengths(lengths: dict[str, int], what: str) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length} rows" for name, length in lengths.items())
        raise DataError(f"The {what} must be of equal length, but {found}.")


def rows(sample: Any) -> int:
    return int(jax.tree.leaves(sample)[0].shape[0])


def units(samples: Samples, paired: bool) -> tuple[tuple[int, ...], ...]:
    """The samples, by number, in the sets whose rows go together."""
    numbers = range(len(samples))
    return (tuple(numbers),) if paired else tuple((number,) for number in numbers)


def take(sample: Any, index: Any) -> Any:
    """Rows of a sample, on the host or in compiled code. The index must be in range."""
    if isinstance(index, np.ndarray):
        return jax.tree.map(lambda x: x[index], sample)
    return jax.tree.map(
        lambda x: x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), sample
    )
