"""Maximising with latent variables or many modes: EM, annealing and SAME."""
