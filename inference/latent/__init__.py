"""Maximising with latent variables or many modes: EM, annealing and SAME."""

from .annealing import anneal
from .augmentation import same
from .expectation import em

__all__ = ["anneal", "em", "same"]
