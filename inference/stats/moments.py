"""Statistics made of means. Each treats the columns of a matrix one by one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ppl.errors import DataError

from .calls import check_rows, check_vectors, statistic


@statistic()
def mean(x: Any, *, weights: Any = None) -> Any:
    """The mean, with `weights` for the schemes that weigh rows."""
    check_rows(x=x, weights=weights)
    check_vectors(weights=weights)
    return jnp.average(x, 0, weights)


def _centred(x: Array, weights: Array | None = None) -> Array:
    # Shifting by a row first makes constant data exactly zero, so that their ratios are NaN.
    x = x - (x[0] if weights is None else x[jnp.argmax(weights)])
    return x - mean(x, weights=weights)


@statistic()
def skewness(x: Any, *, weights: Any = None) -> Any:
    """The third central moment over the second to the power 1.5, with no correction for bias."""
    check_rows(x=x, weights=weights)
    x = _centred(x, weights)
    return mean(x**3, weights=weights) / mean(x**2, weights=weights) ** 1.5


@statistic()
def correlation(x: Any, y: Any, *, weights: Any = None) -> Any:
    """Pearson's correlation. That of the `ranks` is Spearman's."""
    check_rows(x=x, y=y, weights=weights)
    check_vectors(x=x, y=y)
    x, y = _centred(x, weights), _centred(y, weights)
    xy, xx, yy = (mean(a * b, weights=weights) for a, b in ((x, y), (x, x), (y, y)))
    return jnp.clip(xy / (jnp.sqrt(xx) * jnp.sqrt(yy)), -1, 1)


@statistic("pooled")
def t(x: Any, y: Any = None, *, pooled: bool = False) -> Any:
    """The t statistic of one sample against 0, or of two: Welch's, or with `pooled` Student's."""
    check_rows(x=x)
    n, squares = len(x), jnp.sum(_centred(x) ** 2, 0)
    if y is None:
        return x.mean(0) / jnp.sqrt(squares / (n * (n - 1)))
    if not y.ndim or x.shape[1:] != y.shape[1:]:
        raise DataError(f"x and y need the same columns, but have shapes {x.shape} and {y.shape}.")
    m, others = len(y), jnp.sum(_centred(y) ** 2, 0)
    if pooled:
        variance = (squares + others) / (n + m - 2) * (1 / n + 1 / m)
    else:
        variance = squares / (n * (n - 1)) + others / (m * (m - 1))
    return (x.mean(0) - y.mean(0)) / jnp.sqrt(variance)
