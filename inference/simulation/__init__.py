"""Draws from any density, and stochastic processes."""
