"""Distributions given by a user's own cdf, density or table, and drawn by inversion."""
