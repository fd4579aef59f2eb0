"""Regression models."""

from typing import Any

import numpy as np
from jax.scipy.special import ndtr

import ppl
from ppl import dist

from .priors import standard_deviation


@ppl.model
def probit(m: Any, x: Any, y: Any = None, trials: Any = 1, scale: Any = 10**0.5) -> None:
    """`y` successes in `trials`, each with probability Phi(x @ beta), and beta ~ Normal(0, scale).

    `x` is a design matrix: give it a column of ones for an intercept.
    """
    beta = m.sample("beta", dist.Normal(0, scale), shape=x.shape[1])
    m.observe("y", dist.Binomial(trials, ndtr(x @ beta)), y)


@ppl.model
def latent_probit(m: Any, x: Any, y: Any, scale: Any = 10**0.5) -> None:
    """The probit for 0/1 data, through latent normals whose signs are `y` (Albert and Chib 1993).

    Every conditional is normal, so it suits `Gibbs()`.
    """
    if not np.isin(y, (0, 1)).all():
        raise ppl.DataError(f"y must hold only 0 and 1, got {np.unique(y)}.")
    beta = m.sample("beta", dist.Normal(0, scale), shape=x.shape[1])
    side = ppl.interval(np.where(y, 0, -np.inf), np.where(y, np.inf, 0))
    m.sample("z", dist.Normal(x @ beta, 1), support=side)


@ppl.model
def linear(m: Any, x: Any, y: Any = None, scale: Any = 100.0, spread: Any = 1.0) -> None:
    """y ~ Normal(x @ beta, sigma), with beta ~ Normal(0, scale) and sigma**2 about spread**2."""
    beta = m.sample("beta", dist.Normal(0, scale), shape=x.shape[1])
    m.observe("y", dist.Normal(x @ beta, standard_deviation(m, "sigma", spread)), y)


@ppl.model
def censored(m: Any, x: Any, y: Any, exact: Any, scale: Any = 100.0, spread: Any = 1.0) -> None:
    """As `linear`, but where `exact` is false the response is only known to exceed `y`.

    Those responses are the parameter `beyond`.
    """
    exact = exact.astype(bool)
    beta = m.sample("beta", dist.Normal(0, scale), shape=x.shape[1])
    sigma = standard_deviation(m, "sigma", spread)
    m.observe("y", dist.Normal(x[exact] @ beta, sigma), y[exact])
    if not exact.all():
        m.sample(
            "beyond", dist.Normal(x[~exact] @ beta, sigma), support=ppl.interval(y[~exact], None)
        )
