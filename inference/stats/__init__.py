"""Statistics that are fast under `vmap`, to pass to a resampling method or to use in your own.

Rows are observations. Outside JAX's transformations they take any data and return NumPy values.
"""

from .distances import distance_correlation, distance_covariance, energy, nearest_neighbors
from .goodness import chi_squared, count_five, cramer_von_mises, kolmogorov_smirnov
from .moments import correlation, mean, skewness, t
from .order import median, quantile, ranks, trimmed_mean
from .regression import least_squares

__all__ = [
    "chi_squared",
    "correlation",
    "count_five",
    "cramer_von_mises",
    "distance_correlation",
    "distance_covariance",
    "energy",
    "kolmogorov_smirnov",
    "least_squares",
    "mean",
    "median",
    "nearest_neighbors",
    "quantile",
    "ranks",
    "skewness",
    "t",
    "trimmed_mean",
]
