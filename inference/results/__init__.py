"""What all results share: estimates that carry their error, problems, and printed tables."""

from ppl.tables import Part, Table, cell, element_names, formatted, rounded

from .estimate import Estimate, estimate
from .report import Result, some

__all__ = [
    "Estimate",
    "Part",
    "Result",
    "Table",
    "cell",
    "element_names",
    "estimate",
    "formatted",
    "rounded",
    "some",
]
