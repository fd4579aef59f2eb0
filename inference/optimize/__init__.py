"""Estimates by optimisation: maximum likelihood, posterior modes and normal approximations."""
