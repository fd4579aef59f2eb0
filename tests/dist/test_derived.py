"""Truncated, Censored, Mixture and Transformed, beyond the catalogue's cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dist.goodness import assert_draws_fit, assert_mean
from numpy.testing import assert_allclose
from scipy import stats

from ppl import dist

INF = np.inf
N = stats.norm()


def test_censored_has_mass_at_its_limits():
    d = dist.Censored(dist.Normal(), -1, 2)
    x = [-1.5, -1, 0.5, 2, 2.5, np.nan]
    assert_allclose(d.log_prob(x), [-INF, N.logcdf(-1), N.logpdf(0.5), N.logsf(2), -INF, np.nan])
    assert_allclose(d.cdf(x), [0, N.cdf(-1), N.cdf(0.5), 1, 1, np.nan])
    assert_allclose(d.quantile([0.1, 0.6, 0.99]), [-1, N.ppf(0.6), 2])
    draws = d.sample(0, 20_000)
    assert_mean(np.c_[draws == -1, draws == 2], [N.cdf(-1), N.sf(2)])
    assert_draws_fit(draws[(draws > -1) & (draws < 2)], stats.truncnorm(-1, 2))


@pytest.mark.slow
def test_moments_of_a_censored_normal():
    d = dist.Censored(dist.Normal(), low=0)
    assert_allclose([d.mean, d.variance], [N.pdf(0), 0.5 - N.pdf(0) ** 2])


def test_atoms_are_passed_on():
    censored = dist.Censored(dist.Normal(), low=0)
    mixture = dist.Mixture([0.4, 0.6], [censored, dist.Normal()])
    truncated = dist.Truncated(censored, 0, 1)
    assert censored.has_atoms and mixture.has_atoms and truncated.has_atoms
    assert not dist.Truncated(dist.Normal(), 0).has_atoms
    assert_allclose(mixture.log_prob([0, 1]), [np.log(0.2), N.logpdf(1)])
    assert_allclose(truncated.log_prob(0), np.log(0.5 / N.cdf(1)))


def test_gradient_with_a_limit_for_each_row():
    times, limits = np.array([1.0, 2, 3]), np.array([INF, 2, INF])

    def total(rate):
        censored = dist.Censored(dist.Exponential(rate), high=limits).log_prob(times)
        truncated = dist.Truncated(dist.Exponential(rate), [-INF, 1, 2], INF).log_prob(times)
        return jnp.stack([censored.sum(), truncated.sum()])

    assert_allclose(jax.jit(jax.jacrev(total))(0.5), [2 / 0.5 - 6, 3 / 0.5 - 3], rtol=1e-6)


def test_gradient_where_a_weight_or_a_component_vanishes():
    def log_prob(args):
        w, rate = args
        parts = [dist.Exponential(rate), dist.Uniform(0, 4), dist.Pareto(rate, 3)]
        return dist.Mixture([w, 0.5 - w, 0.5], parts).log_prob(1.0)

    expected = [(2 * np.exp(-2) - 0.25) / 0.125, 0]
    assert_allclose(jax.jit(jax.grad(log_prob))(jnp.array([0.0, 2.0])), expected, rtol=1e-6)


def test_supports_follow_the_parts():
    def ends(d):
        return d.support.low, d.support.high

    assert ends(dist.Truncated(dist.Gamma(2), high=3)) == (0, 3)
    assert ends(dist.Truncated(dist.Poisson(2), 0.5, INF)) == (1, None)
    assert ends(dist.Mixture([0.5, 0.5], dist.Uniform([0, 2], [1, 5]))) == (0, 5)
    assert ends(dist.Mixture([0.5, 0.5], [dist.Exponential(), dist.Normal()])) == (None, None)
    assert dist.Truncated(dist.Normal(), [0, -INF]).support.ragged


def test_transformed_with_traced_parameters():
    def parts(scale):
        d = dist.Transformed(
            dist.Normal(), lambda x: scale * jnp.exp(x), lambda y: jnp.log(y / scale)
        )
        return jnp.stack([d.log_prob(3.0), d.support.constrain(jnp.zeros(()))[0]])

    values, slopes = jax.jit(lambda s: (parts(s), jax.jacrev(parts)(s)))(2.0)
    assert_allclose(values, [stats.lognorm(1, 0, 2).logpdf(3), 1], rtol=1e-6)
    assert_allclose(slopes, [np.log(1.5) / 2, 0], rtol=1e-5)


def test_mixture_of_vectors():
    locs, weights = np.array([[0.0, 0], [5, -5]]), np.array([0.25, 0.75])
    d = dist.Mixture(weights, dist.MultivariateNormal(locs, np.eye(2)))
    assert (d.batch_shape, d.event_shape, d.support.shape) == ((), (2,), (2,))
    x = d.sample(0, 20_000)
    assert_mean(x, weights @ locs)
    assert_mean((x - d.mean) ** 2, d.variance)
    densities = [stats.multivariate_normal(loc).pdf(x[:3]) for loc in locs]
    assert_allclose(d.log_prob(x[:3]), np.log(weights @ densities))


@pytest.mark.slow
def test_divergent_moments_are_infinite():
    d = dist.Truncated(dist.Cauchy(), low=0)
    assert (d.mean, d.variance) == (INF, INF)
    d = dist.Truncated(dist.Pareto(1.5), low=2)
    assert_allclose([d.mean, d.variance], [6, INF])


@pytest.mark.slow
def test_truncated_draws_without_a_formula_for_quantiles():
    draws = dist.Truncated(dist.Gamma(2), low=800).sample(0, 5000)
    # The survival function of Gamma(2) is (1 + x) exp(-x).
    assert_draws_fit((1 + draws) / 801 * np.exp(800 - draws), stats.uniform())


@pytest.mark.slow
def test_second_derivatives_of_a_long_censored_sample():
    limits = np.linspace(0.1, 9, 300)

    def total(shape):
        return dist.Censored(dist.Gamma(shape), high=limits).log_prob(limits).sum()

    with jax.enable_x64(True):
        found = float(jax.jit(jax.hessian(total))(2.0))
    h = 1e-3  # the difference is then off by about h**2
    values = [stats.gamma.logsf(limits, 2 + step).sum() for step in (-h, 0, h)]
    assert_allclose(found, np.diff(values, 2) / h**2, rtol=1e-5)


def test_a_table_of_fractions_keeps_its_steps_within_limits():
    values, p = np.arange(10) + 0.5, np.arange(1, 11) / 55
    d = dist.Truncated(dist.FromTable(values, p), low=1)
    exact = stats.rv_discrete(values=(values[1:], p[1:] / p[1:].sum()))
    assert_allclose(d.quantile(d.cdf(values[1:])), values[1:])
    assert_allclose([d.mean, d.variance], [exact.mean(), exact.var()], rtol=1e-12)


def test_moments_of_a_truncated_mixture_with_a_gap():
    mixture = dist.Mixture([0.9, 0.09, 0.01], dist.Uniform([-5, 0, 100], [-4, 2, 101]))
    d = dist.Truncated(mixture, low=[1, -9])
    middles, widths = (
        np.array([[0, 1.5, 100.5], [-4.5, 1, 100.5]]),
        np.array([[0, 1, 1], [1, 2, 1]]),
    )
    weights = np.array([[0, 0.045, 0.01], [0.9, 0.09, 0.01]])
    mean, square = (np.average(x, 1, weights) for x in (middles, middles**2 + widths**2 / 12))
    assert_allclose([d.mean, d.variance], [mean, square - mean**2], rtol=1e-10)
