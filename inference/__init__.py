"""The algorithms. Each returns a result that says how far to trust it."""

from . import diagnostics
from .diagnostics import ess, mcse, rhat
from .mcmc.kernels.contract import Kernel, State
from .mcmc.kernels.gibbs import Gibbs
from .mcmc.kernels.metropolis import Independence, Metropolis
from .mcmc.kernels.random_walk import RandomWalk
from .mcmc.sampling import sample
from .montecarlo.importance import importance
from .resampling.bootstrap import bootstrap

__all__ = [
    "Gibbs",
    "Independence",
    "Kernel",
    "Metropolis",
    "RandomWalk",
    "State",
    "bootstrap",
    "diagnostics",
    "ess",
    "importance",
    "mcse",
    "rhat",
    "sample",
]
