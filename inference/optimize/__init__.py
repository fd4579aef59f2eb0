"""Estimates by optimisation: maximum likelihood, posterior modes and normal approximations."""

from .fitting import mle, posterior_mode
from .ratio import likelihood_ratio_test

__all__ = ["likelihood_ratio_test", "mle", "posterior_mode"]
