"""What all results share: estimates that carry their error, problems, and printed tables."""

from .estimate import Estimate, estimate
from .report import Result, element_names, rounded, some, table

__all__ = ["Estimate", "Result", "element_names", "estimate", "rounded", "some", "table"]
