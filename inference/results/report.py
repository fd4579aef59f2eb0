"""How a result prints itself and raises its problems."""

import inspect
import math
import textwrap
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from ppl.errors import InferenceWarning


class Result(ABC):
    """`problems` holds plain sentences, each naming a reason for distrust and its remedy."""

    problems: list[str]

    @abstractmethod
    def _describe(self) -> str:
        """The printed form, without the problems."""

    def _report(self, *problems: str) -> Self:
        """Add those problems that are new, and raise them as one warning."""
        if new := [text for text in dict.fromkeys(problems) if text not in self.problems]:
            self.problems.extend(new)
            warnings.warn("\n".join(new), InferenceWarning, stacklevel=user_level())
        return self

    def __repr__(self) -> str:
        notes = [
            textwrap.fill(text, 96, initial_indent="- ", subsequent_indent="  ")
            for text in self.problems
        ]
        return "\n".join([self._describe(), *(["", "Problems:", *notes] if notes else [])])


def user_level() -> int:
    """The stack level of the first caller outside the library."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ppl", "functools"):
        frame, level = frame.f_back, level + 1
    return level


def element_names(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    """Labels for an array's elements in row-major order, such as "rate[0]"."""
    for index in np.ndindex(*shape):
        yield f"{name}[{','.join(map(str, index))}]" if index else name


def some(names: Sequence[str], most: int = 4) -> str:
    """The first few names, and a count of the rest."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def rounded(value: float, error: float, digits: int = 1) -> str:
    """`value`, down to the decimal place of the first `digits` digits of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    place = math.floor(math.log10(error)) - digits + 1
    size = math.floor(math.log10(max(abs(value), error)))
    if size < -4 or size > 11:
        return f"{value:.{min(size - place, 15)}e}"
    return f"{value:.{min(max(-place, 0), 15)}f}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: labels in the first column, numbers in the rest."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
