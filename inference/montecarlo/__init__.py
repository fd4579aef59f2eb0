"""Estimates from independent draws."""

from .importance import importance
from .integration import integrate

__all__ = ["importance", "integrate"]
