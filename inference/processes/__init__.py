"""Stochastic processes: Poisson and renewal processes, random walks and finite Markov chains."""

from .arrivals import poisson, renewal
from .markov import MarkovChain
from .walks import random_walk

__all__ = ["MarkovChain", "poisson", "random_walk", "renewal"]
