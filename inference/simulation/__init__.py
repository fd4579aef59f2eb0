"""Exact draws from any density, by rejection."""

from .rejection import rejection

__all__ = ["rejection"]
