"""Boundaries, far tails and extreme parameters."""

import jax
import mpmath as mp
import numpy as np
import pytest
from dist.goodness import assert_counts_fit, assert_draws_fit, assert_mean
from numpy.testing import assert_allclose
from scipy import special, stats

from ppl import dist

INF = np.inf


def gradient(function, at):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.grad(function))(np.array(at, float)))


@pytest.mark.parametrize(
    ("d", "x", "expected"),
    [
        (dist.Beta(1, 8), 0, np.log(8)),
        (dist.Beta(8, 1), 1, np.log(8)),
        (dist.Beta(2, 2), 0, -INF),
        (dist.Beta(0.5, 2), 0, INF),
        (dist.Gamma(1, 1), 0, 0),
        (dist.Weibull(1, 2), 0, -np.log(2)),
        (dist.LogNormal(), 0, -INF),
        (dist.InverseGamma(2), 0, -INF),
        (dist.Binomial(0, 0.3), 0, 0),
        (dist.Binomial(5, 0), 0, 0),
        (dist.Binomial(5, 1), 5, 0),
        (dist.Binomial(5, 1), 4, -INF),
        (dist.Binomial(5, logits=INF), 5, 0),
        (dist.Bernoulli(logits=-800), 1, -800),
        (dist.Poisson(0), 0, 0),
        (dist.Poisson(0), 1, -INF),
        (dist.Poisson(log_rate=-800), 2, -1600 - np.log(2)),
        (dist.Geometric(1), 0, 0),
        (dist.NegativeBinomial(2, mu=0), 0, 0),
        (dist.NegativeBinomial(1e15, mu=3), 4, stats.poisson.logpmf(4, 3)),
        (dist.StudentT(1e15), 2, stats.norm.logpdf(2)),
        (dist.Cauchy(), 1e200, -np.log(np.pi) - 400 * np.log(10)),
        (dist.Beta(2, 1e12), 1e-12, np.log(1e12 + 1) - 1),
        (dist.Normal(np.int8(100), np.int8(100)), np.int8(-100), stats.norm.logpdf(-100, 100, 100)),
        (dist.Beta(np.int8(100), np.int8(100)), 0.5, stats.beta.logpdf(0.5, 100, 100)),
        (dist.Normal(1e9 + 0.5), 1e9, stats.norm.logpdf(0.5)),
    ],
    ids=repr,
)
def test_log_prob_at_an_edge(d, x, expected):
    assert_allclose(d.log_prob(x), expected, rtol=1e-12, atol=1e-14)


def test_log_prob_far_from_the_bulk():
    assert dist.Binomial(5_000_000, logits=-8).log_prob(3849) == pytest.approx(-1031.617, abs=5e-4)
    truncated = dist.Truncated(dist.Normal(1.35, 0.01), -20, -1)
    assert truncated.log_prob(-15) == pytest.approx(-1308989.935, abs=5e-4)


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (lambda a: dist.Beta(a, 1).log_prob(0.5), 1, 1 - np.log(2)),
        (lambda b: dist.Beta(1, b).log_prob(0), 8, 1 / 8),
        (lambda rate: dist.Poisson(rate).log_prob(0), 0, -1),
        (lambda p: dist.Binomial(5, p).log_prob(0), 0, -5),
        (lambda logit: dist.Binomial(5, logits=logit).log_prob(1), 0, -1.5),
        (lambda logit: dist.Bernoulli(logits=logit).log_prob(1), 0, 0.5),
        (lambda x: dist.Normal().log_cdf(x), 0, np.sqrt(2 / np.pi)),
        (lambda x: dist.Normal().log_sf(x), 40, -40.024968847207264),
        (lambda x: dist.StudentT(3).cdf(x), 0, stats.t.pdf(0, 3)),
        (lambda q: dist.Gamma(2).quantile(q), 0.3, 1 / stats.gamma.pdf(stats.gamma.ppf(0.3, 2), 2)),
    ],
)
def test_gradient_at_an_edge(function, at, expected):
    assert_allclose(gradient(function, at), expected, rtol=1e-11)


def test_tails_beyond_underflow():
    def log_beta_tail(a, b, x):
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))

    with mp.workdps(40):
        pairs = [
            (dist.Normal().log_cdf(-1000), mp.log(mp.ncdf(-1000))),
            (dist.Normal().log_cdf(20), -mp.ncdf(-20)),
            (dist.HalfNormal().log_cdf(1e-200), mp.log(mp.erf(1e-200 / mp.sqrt(2)))),
            (dist.Gamma(3).log_sf(2000), mp.log(mp.gammainc(3, 2000) / 2)),
            (dist.Gamma(3).log_cdf(1e-200), mp.log(mp.gammainc(3, 0, 1e-200) / 2)),
            (dist.Beta(500, 2).log_cdf(0.01), log_beta_tail(500, 2, 0.01)),
            (dist.Weibull(5).log_cdf(1e-100), -500 * mp.log(10)),
            (dist.Gumbel().log_sf(1000), -1000),
            (dist.Cauchy().log_sf(1e200), -mp.log(mp.pi * 1e200)),
            (dist.Logarithmic(1 - 2**-40).cdf(1), (1 - 2**-40) / (40 * mp.log(2))),
        ]
    assert_allclose(*np.array(pairs, float).T, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "beta", "t"])
def test_tails_and_quantiles_over_many_orders_of_magnitude(name):
    a, b = (v.ravel() for v in np.meshgrid(np.logspace(-1, 5, 13), np.logspace(-1, 4, 6)))
    ours, reference = {
        "gamma": (dist.Gamma(a), stats.gamma(a)),
        "beta": (dist.Beta(a, b), stats.beta(a, b)),
        "t": (dist.StudentT(a * b * 100), stats.t(a * b * 100)),
    }[name]
    q = np.array([1e-25, 1e-9, 0.01, 0.3, 0.6, 0.9])[:, None]
    x = ours.quantile(q)
    assert_allclose(x, reference.ppf(q), rtol=1e-9)
    assert_allclose(ours.cdf(x), reference.cdf(x), rtol=1e-10)
    assert_allclose(np.exp(ours.log_sf(x)), reference.sf(x), rtol=1e-10)


@pytest.mark.parametrize(("low", "mean"), [(5.25, 5.42866), (40, 40.02497)])
def test_normal_truncated_far_out(low, mean):
    d = dist.Truncated(dist.Normal(), low=low)
    draws = d.sample(0, 20_000)
    assert np.all(np.isfinite(draws) & (draws >= low))
    assert_mean(draws, d.mean)
    assert_draws_fit(draws, stats.truncnorm(low, INF))
    assert d.mean == pytest.approx(mean, abs=5e-6)


def test_tiny_shapes():
    draws = dist.Dirichlet([1e-4] * 4).sample(0, 20_000)
    assert_allclose(draws.sum(1), 1, rtol=1e-14)
    assert_mean(draws, 0.25)
    draws = dist.Gamma(1e-3, 1).sample(0, 20_000)
    assert np.all(draws > 0)
    assert_mean(draws < 1e-100, special.gammainc(1e-3, 1e-100))
    assert np.isfinite(dist.StudentT(1e-3).sample(0, 20_000)).all()


@pytest.mark.parametrize(
    ("d", "reference"),
    [
        (dist.Bernoulli(logits=0.4), stats.bernoulli(special.expit(0.4))),
        (dist.Binomial(9, logits=-0.4), stats.binom(9, special.expit(-0.4))),
        (dist.Geometric(logits=-1), stats.geom(special.expit(-1), -1)),
        (dist.Logarithmic(logits=1), stats.logser(special.expit(1))),
        (dist.NegativeBinomial(2.5, logits=-1), stats.nbinom(2.5, special.expit(-1))),
        (dist.NegativeBinomial(2.5, mu=7.5), stats.nbinom(2.5, 0.25)),
        (dist.Poisson(log_rate=1), stats.poisson(np.e)),
        (dist.Categorical(logits=np.log([2, 4, 2])), stats.binom(2, 0.5)),
    ],
    ids=lambda value: repr(value) if isinstance(value, dist.Distribution) else "",
)
@pytest.mark.slow
def test_other_parametrisations(d, reference):
    k = np.arange(-1, 12)
    assert_allclose(d.log_prob(k), reference.logpmf(k), rtol=1e-12)
    assert_allclose(d.cdf(k), reference.cdf(k), rtol=1e-11)
    assert_allclose([d.mean, d.variance], reference.stats(), rtol=1e-12)
    assert_counts_fit(d.sample(0, 20_000), reference)


def test_a_large_mixture_draws_only_the_chosen_components():
    k = np.arange(100_001)
    d = dist.Mixture(
        dist.Normal(np.stack([k, -k]), [0.01]), logits=stats.binom.logpmf(k, k[-1], 0.3)
    )
    draws = d.sample(0, 100_000) * [1, -1]
    assert_counts_fit(np.rint(draws), stats.binom(k[-1], 0.3))
    assert_draws_fit(draws - np.rint(draws), stats.norm(0, 0.01))
