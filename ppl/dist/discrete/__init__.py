"""Distributions of one whole number."""
