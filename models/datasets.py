"""Small public data sets that ship with the library. docs/models.md credits each."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from ppl.data import Columns
from ppl.errors import check_choice

_FOLDER = Path(__file__).parent / "data"


def dataset(name: str) -> Columns:
    """The columns of a data set, as a dict of arrays."""
    check_choice("name", name, sorted(path.stem for path in _FOLDER.glob("*.csv")))
    with (_FOLDER / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        return Columns(
            {head: _parse(cells) for head, *cells in zip(*csv.reader(file), strict=True)}
        )


def _parse(cells: list[str]) -> Any:
    for kind in (int, float):
        try:
            return np.array([kind(cell) for cell in cells])
        except ValueError:
            continue
    return np.array(cells)
