"""Populations of weighted particles: sequential Monte Carlo and ABC."""

from .approximate import abc
from .factors import bayes_factor
from .sequential import smc

__all__ = ["abc", "bayes_factor", "smc"]
