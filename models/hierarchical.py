"""Groups that borrow strength from each other."""

from typing import Any

import ppl
from ppl import dist

from .priors import standard_deviation


@ppl.model
def hierarchical_normal(m: Any, group: Any, y: Any) -> None:
    """y ~ Normal(theta[group], sigma) and theta ~ Normal(mu, tau). Groups are numbered from 0."""
    mu = m.sample("mu", dist.Normal(y.mean(), 10 * y.std()))
    tau, sigma = (standard_deviation(m, name, y.std() / 2) for name in ("tau", "sigma"))
    theta = m.sample("theta", dist.Normal(mu, tau), shape=group.max() + 1)
    m.observe("y", dist.Normal(theta[group], sigma), y)


@ppl.model
def beta_binomial(m: Any, trials: Any, y: Any = None) -> None:
    """`y` successes with chances `p`, from a beta of a given `mean` that is worth `size` trials."""
    mean = m.sample("mean", dist.Beta(1, 1))
    size = m.sample("size", dist.LogNormal(2, 1))
    p = m.sample("p", dist.Beta(mean * size, (1 - mean) * size), shape=len(trials))
    m.observe("y", dist.Binomial(trials, p), y)
