"""Gamma variates by the method of Marsaglia and Tsang (2000), and their relatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .rejection import first_accepted
from .stream import Shape, child, uniform


def _propose(u: Array, v: Array, d: Array) -> tuple[Array, Array]:
    w = lax.erf_inv(2 * u - 1) * lax.rsqrt(4.5 * d)
    # The usual bound, with the terms that cancel for large shapes taken out.
    bound = 3 * d * (jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3)))
    return d * (1 + w) ** 3, jnp.log(v) < bound


@jax.custom_jvp
def _moving_with(a: Array, x: Array) -> Array:
    """The variate x, with the derivative in its shape `a` that keeps its cdf constant."""
    return x


_moving_with.defjvps(
    lambda tangent, _, a, x: tangent * lax.random_gamma_grad(jnp.broadcast_to(a, x.shape), x), None
)


def _factors(key: Array, a: Any, shape: Shape) -> tuple[Array, Array]:
    """A variate of shape at least 1, and the log of the factor that takes it to shape `a`."""
    a = jnp.asarray(a, float)
    valid = (a > 0) & (a < jnp.inf)
    raised = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1.0)
    x = first_accepted(key, _propose, [lax.stop_gradient(raised) - 1 / 3], shape)
    shrink = jnp.where(valid, jnp.where(a < 1, jnp.log(uniform(key, shape)) / a, 0.0), jnp.nan)
    return _moving_with(raised, x), shrink


@jax.jit(static_argnums=2)
def gamma(key: Array, a: Any, shape: Shape = ()) -> Array:
    """Gamma(a, 1), or NaN for an invalid `a`. Tiny shapes underflow to 0: see `log_gamma`."""
    x, shrink = _factors(key, a, shape)
    return x * jnp.exp(shrink)


@jax.jit(static_argnums=2)
def log_gamma(key: Array, a: Any, shape: Shape = ()) -> Array:
    """The log of a Gamma(a, 1) variate, which stays finite for tiny shapes."""
    x, shrink = _factors(key, a, shape)
    return jnp.log(x) + shrink


@jax.jit(static_argnums=3)
def logit_beta(key: Array, a: Any, b: Any, shape: Shape = ()) -> Array:
    """The log odds of a Beta(a, b) variate."""
    both = jnp.stack([jnp.broadcast_to(a, shape), jnp.broadcast_to(b, shape)])
    first, second = log_gamma(child(key, 0), both, both.shape)
    return first - second
