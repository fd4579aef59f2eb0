"""Random variates. Each function takes a JAX key and works under `jit`, `vmap` and `scan`."""
