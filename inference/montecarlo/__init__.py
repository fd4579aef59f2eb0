"""Estimates from independent draws."""
