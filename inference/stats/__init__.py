"""Statistics that are fast under `vmap`."""
