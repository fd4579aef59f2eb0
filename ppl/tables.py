"""Tables of figures, as text, as HTML and as data frames."""

import dataclasses
import html
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .errors import optional


class Cell(str):
    """The text of a figure, which keeps its unrounded `value` for a data frame."""

    value: Any


def cell(value: Any, text: str) -> Cell:
    made = Cell(text)
    made.value = value
    return made


def formatted(value: Any, spec: str) -> Cell:
    return cell(value, format(value, spec))


def rounded(value: float, error: float, digits: int = 1) -> Cell:
    """`value`, down to the decimal place of the first `digits` digits of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return formatted(value, ".6g")
    place = math.floor(math.log10(error)) - digits + 1
    size = math.floor(math.log10(max(abs(value), error)))
    if size < -6 or size > 11:
        return formatted(value, f".{min(size - place, 15)}e")
    return formatted(value, f"z.{min(max(-place, 0), 15)}f")


def element_names(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    """Labels for an array's elements in row-major order, such as "rate[0]"."""
    for index in np.ndindex(*shape):
        yield f"{name}[{','.join(map(str, index))}]" if index else name


@dataclasses.dataclass(frozen=True)
class Table:
    """Labels in the first column, and figures in the rest."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str = "right"  # "left" where the rest are words

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        pad = str.rjust if self.align == "right" else str.ljust
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(pad, line[1:], widths[1:])]).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            label, *rest = map(html.escape, cells)
            figures = "".join(f'<{tag} style="text-align:{self.align}">{x}</{tag}>' for x in rest)
            return f'<tr><th style="text-align:left">{label}</th>{figures}</tr>'

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"

    def frame(self) -> Any:
        pandas = optional("pandas", "to_pandas()")
        values = [[getattr(x, "value", x) for x in row[1:]] for row in self.rows]
        index = pandas.Index([str(row[0]) for row in self.rows], name=self.header[0] or None)
        return pandas.DataFrame(values, index, list(self.header[1:]))


# A paragraph or a table.
Part = str | Table


def as_text(parts: Sequence[Part]) -> str:
    return "\n\n".join(map(str, parts))


def as_html(parts: Sequence[Part], problems: Sequence[str] = ()) -> str:
    # The class names stop Jupyter from reading dollar signs in a name as mathematics.
    body = "".join(
        part.html()
        if isinstance(part, Table)
        else f'<p style="white-space:pre-wrap">{html.escape(part)}</p>'
        for part in parts
    )
    warning = "border-left:4px solid #d55e00; padding-left:0.6em; max-width:50em"
    body += "".join(f'<p style="{warning}">⚠ {html.escape(text)}</p>' for text in problems)
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
