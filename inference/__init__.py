"""The algorithms. Each returns a result that says how far to trust it."""

from . import diagnostics, stats
from .diagnostics import compare, ess, loo, mcse, rhat
from .latent import *  # noqa: F403
from .mcmc.calibration import calibrate
from .mcmc.checking import check_conditional
from .mcmc.kernels.contract import Kernel, State
from .mcmc.kernels.gibbs import Gibbs
from .mcmc.kernels.hamiltonian import HMC, MALA
from .mcmc.kernels.metropolis import Independence, Metropolis
from .mcmc.kernels.nuts import NUTS
from .mcmc.kernels.random_walk import RandomWalk
from .mcmc.kernels.slice import Slice
from .mcmc.prediction import predict
from .mcmc.sampling import sample, sample_many
from .montecarlo import *  # noqa: F403
from .montecarlo.importance import importance
from .optimize import *  # noqa: F403
from .particles import *  # noqa: F403
from .resampling.bootstrap import bootstrap
from .resampling.folds import cross_validate
from .resampling.jackknife import jackknife
from .resampling.nulls import bootstrap_test, monte_carlo_test
from .resampling.permutation import permutation_test
from .resampling.schemes import (
    Autoregressive,
    Bayesian,
    CircularBlocks,
    Cluster,
    MOutOfN,
    MovingBlocks,
    Parametric,
    Residual,
    StationaryBlocks,
    Stratified,
    Wild,
)
from .resampling.studies import study
from .simulation import *  # noqa: F403
from .storage.results import load

__all__ = [
    "HMC",
    "MALA",
    "NUTS",
    "Autoregressive",
    "Bayesian",
    "CircularBlocks",
    "Cluster",
    "Gibbs",
    "Independence",
    "Kernel",
    "MOutOfN",
    "Metropolis",
    "MovingBlocks",
    "Parametric",
    "RandomWalk",
    "Residual",
    "Slice",
    "State",
    "StationaryBlocks",
    "Stratified",
    "Wild",
    "bootstrap",
    "bootstrap_test",
    "calibrate",
    "check_conditional",
    "compare",
    "cross_validate",
    "diagnostics",
    "ess",
    "importance",
    "jackknife",
    "load",
    "loo",
    "mcse",
    "monte_carlo_test",
    "permutation_test",
    "predict",
    "rhat",
    "sample",
    "sample_many",
    "stats",
    "study",
]
