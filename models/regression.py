"""Regression models."""

from typing import Any

from jax.scipy.special import ndtr

import ppl
from ppl import dist


@ppl.model
def probit(m: Any, x: Any, y: Any = None, trials: Any = 1, scale: Any = 10**0.5) -> None:
    """`y` successes in `trials`, each with probability Phi(x @ beta), and beta ~ Normal(0, scale).

    `x` is a design matrix: give it a column of ones for an intercept.
    """
    beta = m.sample("beta", dist.Normal(0, scale), shape=x.shape[1])
    m.observe("y", dist.Binomial(trials, ndtr(x @ beta)), y)
