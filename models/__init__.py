"""Ready-made models and small public data sets."""

from .change_point import change_point
from .datasets import dataset
from .regression import probit

__all__ = ["change_point", "dataset", "probit"]
