"""The multivariate t distribution."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...supports.base import Shape
from ...variates import stream
from ...variates.gamma import t_spread
from ..continuous.student_t import t_variance
from ..logspace import Pair
from ..parameters import POSITIVE
from ..special import log_rising
from .elliptical import Elliptical


class MultivariateStudentT(Elliptical):
    """t vectors with the matrix `scale`, or `cholesky @ cholesky.T`.

    The covariance is that matrix times df / (df - 2).
    """

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = None, *, cholesky: Any = None) -> None:
        self._take_with_loc("scale", scale, cholesky, loc, df=(df, POSITIVE))

    def _log_prob(self, x: Array) -> Array:
        (distance, log_volume), half = self._distance(x), self.event_shape[0] / 2
        constant = log_rising(self.df / 2, half) - half * jnp.log(math.pi * self.df) - log_volume
        return constant - (self.df / 2 + half) * jnp.log1p(distance / self.df)

    def _sample(self, key: Array, shape: Shape) -> Array:
        spread = t_spread(stream.child(key, 0), self.df, shape)
        return self.loc + spread[..., None] * self._noise(key, shape)

    def _moments(self) -> Pair:
        df = self.df[..., None]
        return jnp.where(df > 1, self.loc, jnp.nan), self._spread() * t_variance(df)
