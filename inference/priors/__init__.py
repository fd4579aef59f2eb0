"""Priors: conjugate updates in closed form, Jeffreys' prior, and priors from quantiles."""

from .conjugate import predictive, update
from .elicitation import elicit
from .families import NormalInverseGamma
from .information import jeffreys

__all__ = ["NormalInverseGamma", "elicit", "jeffreys", "predictive", "update"]
