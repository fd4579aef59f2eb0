"""Estimates by optimisation: maximum likelihood, posterior modes and normal approximations."""

from .curvature import laplace
from .fitting import mle, posterior_mode
from .normal_fit import variational
from .ratio import likelihood_ratio_test

__all__ = ["laplace", "likelihood_ratio_test", "mle", "posterior_mode", "variational"]
