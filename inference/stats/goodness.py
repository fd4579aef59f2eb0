"""How far counts or samples are from what is expected, or from each other. Large is far."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ppl.errors import DataError

from .calls import check_vectors, pick, statistic
from .order import runs
from .sorting import argsort, sort


@statistic()
def chi_squared(observed: Any, expected: Any = None) -> Any:
    """Pearson's statistic. `expected` holds counts or proportions, and is scaled to the total.

    By default a vector is set against equal counts, and a table against independence.
    """
    if expected is None and observed.ndim == 2:
        expected = observed.sum(1, keepdims=True) * observed.sum(0)
    elif expected is None:
        check_vectors(observed=observed)
        expected = jnp.ones(observed.shape)
    if expected.shape != observed.shape:
        raise DataError(
            f"observed has shape {observed.shape} and expected has shape {expected.shape}. "
            "Give one expected value for each count."
        )
    expected = expected * (observed.sum() / expected.sum())
    return jnp.sum(jnp.where(observed == expected, 0, (observed - expected) ** 2 / expected))


def _gaps(x: Array, y: Array) -> Array:
    """The difference of the two distribution functions at each of the pooled values."""
    pooled, n, m = jnp.concatenate([x, y]), len(x), len(y)
    order = argsort(pooled)
    ordered = pick(pooled, order)
    gaps = jnp.cumsum(jnp.where(order < n, float(m), -float(n))) / (n * m)  # exact, so ties stay
    return jnp.where(jnp.isnan(ordered[-1]), jnp.nan, pick(gaps, runs(ordered)[1]))


def _uniform_gaps(x: Array) -> Array:
    """Sorted values less the midpoints of the steps of their distribution function."""
    gaps = sort(x) - (jnp.arange(len(x)) + 0.5) / len(x)
    return jnp.where(jnp.all((x >= 0) & (x <= 1)), gaps, jnp.nan)


@statistic()
def kolmogorov_smirnov(x: Any, y: Any = None) -> Any:
    """The largest gap between the distribution functions of two samples.

    One sample is set against the uniform, so pass `cdf(x)`. Values outside [0, 1] give NaN.
    """
    check_vectors(x=x, y=y)
    if y is None:
        return jnp.abs(_uniform_gaps(x)).max() + 0.5 / len(x)
    return jnp.abs(_gaps(x, y)).max()


@statistic()
def cramer_von_mises(x: Any, y: Any = None) -> Any:
    """The summed squared gap between distribution functions, as for `kolmogorov_smirnov`."""
    check_vectors(x=x, y=y)
    if y is None:
        return jnp.sum(_uniform_gaps(x) ** 2) + 1 / (12 * len(x))
    return jnp.sum(_gaps(x, y) ** 2) * (len(x) * len(y) / (len(x) + len(y)) ** 2)


@statistic()
def count_five(x: Any, y: Any) -> Any:
    """How many values of one sample lie further from their mean than any of the other's do.

    For samples of equal size, 5 or more suggests that their spreads differ (McGrath and Yeh 2005).
    """
    check_vectors(x=x, y=y)
    x, y = jnp.abs(x - x.mean()), jnp.abs(y - y.mean())
    count = jnp.maximum(jnp.sum(x > y.max()), jnp.sum(y > x.max()))
    return jnp.where(jnp.isnan(x[0] + y[0]), jnp.nan, count)
