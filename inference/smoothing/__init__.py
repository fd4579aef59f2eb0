"""Estimates of a density from a sample. All of it is NumPy, so nothing is compiled."""

from .histograms import averaged_histogram, frequency_polygon, histogram
from .kernel import kde

__all__ = ["averaged_histogram", "frequency_polygon", "histogram", "kde"]
