"""Markov chain Monte Carlo: kernels, and the driver that runs them."""
