"""The algorithms. Each returns a result that says how far to trust it."""

from . import diagnostics, plots, priors, processes, smoothing, stats
from .diagnostics import compare, ess, loo, mcse, rhat
from .latent import anneal, em, same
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
from .montecarlo import importance, integrate
from .optimize import laplace, likelihood_ratio_test, mle, posterior_mode, variational
from .particles import abc, bayes_factor, smc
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
from .simulation import rejection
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
    "abc",
    "anneal",
    "bayes_factor",
    "bootstrap",
    "bootstrap_test",
    "calibrate",
    "check_conditional",
    "compare",
    "cross_validate",
    "diagnostics",
    "em",
    "ess",
    "importance",
    "integrate",
    "jackknife",
    "laplace",
    "likelihood_ratio_test",
    "load",
    "loo",
    "mcse",
    "mle",
    "monte_carlo_test",
    "permutation_test",
    "plots",
    "posterior_mode",
    "predict",
    "priors",
    "processes",
    "rejection",
    "rhat",
    "same",
    "sample",
    "sample_many",
    "smc",
    "smoothing",
    "stats",
    "study",
    "variational",
]
