"""Ready-made models and small public data sets."""

from .change_point import change_point
from .datasets import dataset
from .hierarchical import beta_binomial, hierarchical_normal
from .markov import denoising, hidden_markov, ising
from .mixtures import exponential_mixture, normal_mixture
from .regression import censored, latent_probit, linear, probit

__all__ = [
    "beta_binomial",
    "censored",
    "change_point",
    "dataset",
    "denoising",
    "exponential_mixture",
    "hidden_markov",
    "hierarchical_normal",
    "ising",
    "latent_probit",
    "linear",
    "normal_mixture",
    "probit",
]
