"""Draws from any density, and stochastic processes."""

from .. import processes
from .rejection import rejection

__all__ = ["processes", "rejection"]
