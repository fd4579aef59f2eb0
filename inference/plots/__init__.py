"""Pictures of draws and results. Matplotlib is loaded by the first one.

Each function returns a new figure. Given `ax`, it draws there instead and returns `ax`.
"""

from .chains import autocorrelation, cusum, rank, running_mean, trace
from .checks import predictive, qq, weights
from .joint import contour, hexbin, pairs, parallel
from .marginals import density, forest
from .resampled import bootstrap, null, power

__all__ = [
    "autocorrelation",
    "bootstrap",
    "contour",
    "cusum",
    "density",
    "forest",
    "hexbin",
    "null",
    "pairs",
    "parallel",
    "power",
    "predictive",
    "qq",
    "rank",
    "running_mean",
    "trace",
    "weights",
]
