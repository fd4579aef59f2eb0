"""Ways to make resamples. Each is a small immutable object that turns data into a `Plan`."""

from .autoregressive import Autoregressive
from .blocks import CircularBlocks, MovingBlocks, StationaryBlocks
from .groups import Cluster, Stratified
from .models import Parametric, Residual, Wild
from .rows import Bayesian, MOutOfN

__all__ = [
    "Autoregressive",
    "Bayesian",
    "CircularBlocks",
    "Cluster",
    "MOutOfN",
    "MovingBlocks",
    "Parametric",
    "Residual",
    "StationaryBlocks",
    "Stratified",
    "Wild",
]
