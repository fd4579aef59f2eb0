"""Populations of weighted particles: sequential Monte Carlo and ABC."""
