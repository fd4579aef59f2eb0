"""Finite mixtures, with an indicator `z` of each observation's component.

Components are exchangeable, so chains may label them differently. The recorded `sorted_*`
quantities put them in order of their means, and are the ones to read.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import ppl
from ppl import dist

from .priors import standard_deviation


def indicators(m: Any, k: int, count: int) -> tuple[Any, Any]:
    weights = m.sample("weights", dist.Dirichlet(np.ones(k)))
    return weights, m.sample("z", dist.Categorical(weights), shape=count)


def record_sorted(m: Any, by: Any, **values: Any) -> None:
    """Each of `values` in increasing order of `by`, with no sort, which is slow in a chain."""
    index = np.arange(len(by))
    before = (by < by[:, None]) | ((by == by[:, None]) & (index < index[:, None]))
    order = before.sum(axis=1) == index[:, None]
    for name, value in values.items():
        m.record(f"sorted_{name}", jnp.where(order, value, 0.0).sum(axis=1))


@ppl.model
def normal_mixture(m: Any, y: Any, k: int) -> None:
    """`k` normals, with weak priors on the scale of the data."""
    mu = m.sample("mu", dist.Normal(y.mean(), 2 * y.std()), shape=k)
    sigma = standard_deviation(m, "sigma", y.std() / (2 * k), k)
    weights, z = indicators(m, k, len(y))
    m.observe("y", dist.Normal(mu[z], sigma[z]), y)
    record_sorted(m, mu, mu=mu, sigma=sigma, weights=weights)


@ppl.model
def exponential_mixture(m: Any, y: Any, k: int) -> None:
    """`k` exponentials, whose rates have a prior worth one observation at the mean."""
    rate = m.sample("rate", dist.Exponential(y.mean()), shape=k)
    weights, z = indicators(m, k, len(y))
    m.observe("y", dist.Exponential(rate[z]), y)
    record_sorted(m, -rate, rate=rate, weights=weights)
