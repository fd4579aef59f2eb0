"""The algorithms. Each returns a result that says how far to trust it."""

from typing import TYPE_CHECKING

from ppl.lazy import on_demand as _on_demand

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

if TYPE_CHECKING:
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
    from .montecarlo.importance import importance
    from .montecarlo.integration import integrate
    from .optimize.curvature import laplace
    from .optimize.fitting import mle, posterior_mode
    from .optimize.normal_fit import variational
    from .optimize.ratio import likelihood_ratio_test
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
    from .simulation.rejection import rejection
    from .storage.results import load
else:
    _HOMES = {
        ".diagnostics": "compare ess loo mcse rhat",
        ".latent": "anneal em same",
        ".mcmc.calibration": "calibrate",
        ".mcmc.checking": "check_conditional",
        ".mcmc.kernels.contract": "Kernel State",
        ".mcmc.kernels.gibbs": "Gibbs",
        ".mcmc.kernels.hamiltonian": "HMC MALA",
        ".mcmc.kernels.metropolis": "Independence Metropolis",
        ".mcmc.kernels.nuts": "NUTS",
        ".mcmc.kernels.random_walk": "RandomWalk",
        ".mcmc.kernels.slice": "Slice",
        ".mcmc.prediction": "predict",
        ".mcmc.sampling": "sample sample_many",
        ".montecarlo.importance": "importance",
        ".montecarlo.integration": "integrate",
        ".optimize.curvature": "laplace",
        ".optimize.fitting": "mle posterior_mode",
        ".optimize.normal_fit": "variational",
        ".optimize.ratio": "likelihood_ratio_test",
        ".particles": "abc bayes_factor smc",
        ".resampling.bootstrap": "bootstrap",
        ".resampling.folds": "cross_validate",
        ".resampling.jackknife": "jackknife",
        ".resampling.nulls": "bootstrap_test monte_carlo_test",
        ".resampling.permutation": "permutation_test",
        ".resampling.schemes": (
            "Autoregressive Bayesian CircularBlocks Cluster MOutOfN MovingBlocks Parametric "
            "Residual StationaryBlocks Stratified Wild"
        ),
        ".resampling.studies": "study",
        ".simulation.rejection": "rejection",
        ".storage.results": "load",
    }
    __getattr__, __dir__ = _on_demand(globals(), _HOMES)
