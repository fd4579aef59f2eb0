"""Names for the quantities that a message is about, without labelling all the others."""

import math
from itertools import islice

import numpy as np

from ..results import element_names
from .blocks import Array


def name_worst(arrays: dict[str, Array], chosen: Array, badness: Array) -> tuple[str, int]:
    """The names of the chosen quantities, worst first, and the row of the worst."""
    rows = np.flatnonzero(chosen)
    first = rows[np.argsort(-badness[rows], kind="stable")[:4]].tolist()
    rest = f" and {len(rows) - len(first):,} more" if len(rows) > len(first) else ""
    return ", ".join(_label(arrays, row) for row in first) + rest, first[0]


def _label(arrays: dict[str, Array], row: int) -> str:
    for name, array in arrays.items():
        if row < (size := math.prod(array.shape[2:])):
            return next(islice(element_names(name, array.shape[2:]), row, None))
        row -= size
    raise IndexError(row)
