"""Latent-variable problems that several test files share, and their answers in NumPy."""

import numpy as np
from scipy import special, stats

import ppl
from ppl import dist, models

T_DATA, T_MAXIMUM = np.array([-20.0, 1, 2, 3]), 1.9975
MOTORS_BETA, MOTORS_SIGMA = [-6.01925, 4.31125], 0.259183
GALAXIES = models.dataset("galaxies").velocity / 1000


def t_likelihood(x):
    return dist.StudentT(0.05, x, 1).log_prob(T_DATA).sum()


@ppl.model
def t_location(m):
    x = m.sample("x", dist.Uniform(-50, 50))
    precision = m.sample("precision", dist.Gamma(0.025, 0.025), shape=4)
    m.observe("y", dist.Normal(x, precision**-0.5), T_DATA)


@ppl.model
def counted(m, most=None):
    p = m.param("p", ppl.interval(0, 1))
    emitted = m.sample("emitted", dist.Poisson(100), support=ppl.integer(84, most))
    m.observe("seen", dist.Binomial(emitted, p), 84)


def motors():
    d = models.dataset("motors")
    x = np.column_stack([np.ones(40), 1000 / (d.celsius + 273.2)])
    return x, np.log10(d.hours), d.failed == 1


def mixture_terms(fit, y=GALAXIES):
    return np.log(fit["weights"]) + stats.norm.logpdf(y[:, None], fit["mu"], fit["sigma2"] ** 0.5)


def mixture_density(fit, posterior, y=GALAXIES):
    """For `models.normal_mixture` with three components."""
    prior = stats.norm.logpdf(fit["mu"], y.mean(), 2 * y.std()).sum() + np.log(2)
    prior += stats.invgamma.logpdf(fit["sigma2"], 1, scale=(y.std() / 6) ** 2).sum()
    return special.logsumexp(mixture_terms(fit, y), axis=1).sum() + posterior * prior


def restored(fit, model=None):
    new = object.__new__(type(fit))
    new._restore(fit._state(), model)
    return new
