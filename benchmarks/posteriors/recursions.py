"""The parts of the models that are plain JAX, shared by every library built on it."""

from typing import Any

import jax
import jax.numpy as jnp


def garch_scales(y: Any, first: float, mu: Any, alpha0: Any, alpha1: Any, beta1: Any) -> Any:
    def step(variance: Any, shock: Any) -> Any:
        return shock + beta1 * variance, variance

    return jnp.sqrt(jax.lax.scan(step, jnp.array(first**2), alpha0 + alpha1 * (y - mu) ** 2)[1])


def gp_factor(squares: Any, rho: Any, alpha: Any) -> Any:
    kernel = alpha**2 * jnp.exp(-squares / (2 * rho**2))
    return jnp.linalg.cholesky(kernel + 1e-10 * jnp.eye(len(squares)))


def hmm_forward(y: Any, theta1: Any, theta2: Any, mu: Any) -> Any:
    emissions, moves = -0.5 * (y[:, None] - mu) ** 2, jnp.log(jnp.stack([theta1, theta2]))

    def step(before: Any, emission: Any) -> Any:
        return jnp.logaddexp(before[0] + moves[0], before[1] + moves[1]) + emission, None

    return jax.nn.logsumexp(jax.lax.scan(step, emissions[0], emissions[1:])[0])
