"""Modes of a log-density, and its curvature there."""
