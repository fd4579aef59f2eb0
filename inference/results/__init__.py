"""What all results share: estimates that carry their error, problems, and printed tables."""

from .estimate import Estimate, estimate
from .report import Result, some
from .tables import Part, Table, cell, element_names, formatted, rounded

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
