import jax
import numpy as np
import pytest
from common import assert_within
from scipy import stats
from scipy.special import betaln

import ppl
from ppl import dist
from ppl.inference import priors

Y = np.array([0.3, 2.1, 1.4, 0.8])
K = np.array([2, 0, 3, 1])
TABLE = np.array([[2, 0, 3], [1, 1, 0]])
NIG = priors.NormalInverseGamma(0.5, 2.0, 3.0, 1.5)


def twin(law):
    """SciPy's log-density of one of our priors."""
    match law:
        case dist.Beta():
            return stats.beta(law.a, law.b).logpdf
        case dist.Gamma():
            return stats.gamma(law.shape, scale=1 / law.rate).logpdf
        case dist.InverseGamma():
            return stats.invgamma(law.shape, scale=law.scale).logpdf
        case dist.Normal():
            return stats.norm(law.loc, law.scale).logpdf
        case dist.Dirichlet():
            return stats.dirichlet(law.concentration).logpdf
    joint = stats.normal_inverse_gamma(law.loc, law.count, law.shape, law.scale)
    return lambda t: joint.logpdf(*t)


BETA, GAMMA, DIRICHLET = dist.Beta(2, 3), dist.Gamma(2, 3), dist.Dirichlet([1, 2, 0.5])
NUMBERS, VECTORS = (0.2, 0.5, 0.7), ([0.2, 0.3, 0.5], [0.6, 0.1, 0.3], [0.1, 0.8, 0.1])
# A prior, a likelihood, data, what is known, SciPy's log-likelihood, and points to compare at.
PAIRS = [
    (BETA, dist.Bernoulli, K > 0, {}, lambda y, t: stats.bernoulli.logpmf(y * 1, t), NUMBERS),
    (BETA, dist.Binomial, K, {"n": K + 2}, lambda y, t, n: stats.binom.logpmf(y, n, t), NUMBERS),
    (BETA, dist.Geometric, K, {}, lambda y, t: stats.geom.logpmf(y + 1, t), NUMBERS),
    (
        BETA,
        dist.NegativeBinomial,
        K,
        {"n": Y},
        lambda y, t, n: stats.nbinom.logpmf(y, n, t),
        NUMBERS,
    ),
    (GAMMA, dist.Poisson, K, {}, stats.poisson.logpmf, NUMBERS),
    (
        GAMMA,
        dist.Poisson,
        K,
        {"exposure": Y},
        lambda y, t, e: stats.poisson.logpmf(y, e * t),
        NUMBERS,
    ),
    (GAMMA, dist.Exponential, Y, {}, lambda y, t: stats.expon.logpdf(y, 0, 1 / t), NUMBERS),
    (
        GAMMA,
        dist.Gamma,
        Y,
        {"shape": K + 0.5},
        lambda y, t, a: stats.gamma.logpdf(y, a, 0, 1 / t),
        NUMBERS,
    ),
    (GAMMA, dist.Normal, Y, {"loc": K}, lambda y, t, m: stats.norm.logpdf(y, m, t**-0.5), NUMBERS),
    (
        dist.InverseGamma(2, 3),
        dist.Normal,
        Y,
        {"loc": K},
        lambda y, t, m: stats.norm.logpdf(y, m, t**0.5),
        NUMBERS,
    ),
    (dist.Normal(1, 2), dist.Normal, Y, {"scale": K + 1}, stats.norm.logpdf, NUMBERS),
    (
        NIG,
        dist.Normal,
        Y,
        {},
        lambda y, t: stats.norm.logpdf(y, t[0], t[1] ** 0.5),
        [(0, 1), (2, 0.5), (1, 3)],
    ),
    (DIRICHLET, dist.Categorical, K % 3, {}, lambda y, t: np.log(t)[y], VECTORS),
    (
        DIRICHLET,
        dist.Multinomial,
        TABLE,
        {"n": TABLE.sum(1)},
        lambda y, t, n: stats.multinomial.logpmf(y, n, t),
        VECTORS,
    ),
]


@pytest.mark.parametrize(
    "pair", PAIRS, ids=lambda pair: f"{type(pair[0]).__name__}-{pair[1].__name__}"
)
def test_prior_times_likelihood_is_posterior_times_the_predictives(pair):
    prior, family, y, known, log_likelihood, points = pair
    posterior = priors.update(prior, family, y, **known)
    running, evidence = prior, 0.0
    for i, value in enumerate(y):
        own = {name: values[i] for name, values in known.items()}
        evidence += priors.predictive(running, family, **own).log_prob(value)
        running = priors.update(running, family, value, **own)
    for t in points:
        joint = twin(prior)(t) + log_likelihood(y, t, *known.values()).sum()
        assert joint == pytest.approx(twin(posterior)(t) + evidence, abs=1e-10)
        assert twin(running)(t) == pytest.approx(twin(posterior)(t), abs=1e-10)


def test_exponential_lifetimes_with_and_without_censoring():
    prior = dist.Exponential(0.1)
    whole = priors.update(prior, dist.Exponential, np.full(20, 0.5))
    assert (whole.shape, whole.rate) == pytest.approx((21, 10.1))
    times = np.r_[np.full(14, 2.2 / 14), np.full(6, 0.5)]
    cut = priors.update(prior, dist.Exponential, times, censored=times == 0.5)
    assert isinstance(cut, dist.Gamma) and (cut.shape, cut.rate) == pytest.approx((15, 5.3))


def test_two_of_thirty_predict_among_twenty_five():
    posterior = priors.update(dist.Uniform(0, 1), dist.Binomial, 2, n=30)
    new = priors.predictive(posterior, dist.Binomial, n=25)
    assert new.cdf([5, 6]) == pytest.approx([0.930774, 0.965800], abs=5e-7)


def test_an_array_of_priors_no_data_and_a_large_offset():
    groups = priors.update(dist.Beta([1, 2], 1), dist.Binomial, [[1, 0], [2, 3]], n=[4, 3])
    assert groups.a.tolist() == [4, 5] and groups.b.tolist() == [6, 4]
    assert priors.predictive(BETA.expand(3), dist.Bernoulli).batch_shape == (3,)
    assert repr(priors.update(NIG, dist.Normal, [])) == repr(NIG)
    assert priors.update(DIRICHLET, dist.Multinomial, TABLE).concentration.tolist() == [4, 3, 3.5]
    far = priors.update(priors.NormalInverseGamma(1e9 + 0.5, 2, 3, 1.5), dist.Normal, 1e9 + Y)
    assert far.scale == pytest.approx(priors.update(NIG, dist.Normal, Y).scale, rel=1e-6)


def test_an_update_can_be_traced():
    def mean(scale):
        return priors.update(dist.Normal(0, 1), dist.Normal, [1.0], scale=scale).loc

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(-0.5)


@pytest.mark.slow
def test_the_beta_negative_binomial_in_both_far_tails():
    n, a, b = np.array([[1, 3, 40, 2.5], [0.7, 6, 30, 900], [2, 0.3, 200, 4000]])
    new = priors.predictive(dist.Beta(a, b), dist.NegativeBinomial, n=n)
    k = np.arange(3001.0)[:, None]
    # SciPy's needs a whole n, but the masses are symmetric in n and b.
    whole = n % 1 == 0
    masses = stats.betanbinom.pmf(k, np.where(whole, n, b), a, np.where(whole, b, n))
    at = np.array([0, 3, 70, 300, 3000])
    assert new.log_cdf(k[at]) == pytest.approx(np.log(masses.cumsum(0)[at]), abs=1e-9)
    assert new.log_sf(k[at])[2, 3] == pytest.approx(np.log(masses[71:, 3].sum()), abs=1e-9)
    # To fail x + 1 times running has the chance E (1 - p)**(x + 1).
    far = np.array([1, 1e2, 1e4, 1e9, 1e100])[:, None]
    assert new.log_sf(far)[:, 0] == pytest.approx(betaln(0.7, 3 + far[:, 0]) - betaln(0.7, 2))


@pytest.mark.slow
def test_the_beta_prime_and_the_normal_inverse_gamma_against_scipy():
    new = priors.predictive(dist.Gamma(6, 3), dist.Gamma, shape=2.5)
    x = np.array([1e-9, 0.5, 4, 1e9])
    assert new.log_cdf(x) == pytest.approx(stats.betaprime.logcdf(x, 2.5, 6, 0, 3), abs=1e-9)
    assert new.log_sf(x) == pytest.approx(stats.betaprime.logsf(x, 2.5, 6, 0, 3), abs=1e-9)
    points = np.array([[0.0, 1.0], [2.0, 0.3], [0.0, 0.0], [0.0, -1.0]])
    assert NIG.log_prob(points) == pytest.approx([*map(twin(NIG), points[:2]), -np.inf, -np.inf])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (priors.predictive(dist.Gamma(9, 3), dist.Gamma, shape=2.5), stats.betaprime(2.5, 9, 0, 3)),
        (priors.predictive(dist.Beta(9, 4), dist.NegativeBinomial, n=3), stats.betanbinom(3, 9, 4)),
        (
            priors.predictive(DIRICHLET, dist.Multinomial, n=7),
            stats.dirichlet_multinomial(DIRICHLET.concentration, 7),
        ),
        (priors.NormalInverseGamma(1, 2, 9, 3), stats.normal_inverse_gamma(1, 2, 9, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_draws_and_moments(law, reference):
    mean, variance = np.array(reference.mean()), np.array(reference.var())
    assert law.mean == pytest.approx(mean) and law.variance == pytest.approx(variance)
    x = law.sample(0, 100_000)
    for values, truth in ((x, mean), ((x - mean) ** 2, variance)):
        assert_within(values.mean(0), truth, values.std(0) / len(x) ** 0.5)


@pytest.mark.parametrize(
    ("prior", "family", "data", "known", "message"),
    [
        (GAMMA, dist.Binomial, 1, {"n": 3}, "no closed form with a Binomial.*prior from Beta"),
        (dist.Uniform(0, 0.5), dist.Bernoulli, 1, {}, "Uniform.*no closed form"),
        (BETA, dist.Binomial(3, 0.5), 1, {}, "must be a family such as"),
        (BETA, dist.Binomial, 1, {}, "takes 'n' as known, got none"),
        (NIG, dist.Normal, 1, {"scale": 1}, "takes no parameter as known, got 'scale'"),
        (GAMMA, dist.Poisson, 1, {"censored": True}, "takes 'exposure' as known, got 'censored'"),
        (BETA, dist.Binomial, [1, 5], {"n": [9, 4]}, "5 at row 1.*from 0 to 4"),
        (BETA, dist.Binomial, [[1], [2]], {"n": [9, 4]}, r"n has shape \(2,\).*\(2, 1\)"),
        (GAMMA, dist.Poisson, [1, 2.5], {}, "2.5 at row 1"),
        (GAMMA, dist.Poisson, [1, np.nan], {}, "missing value.*row 1"),
        (GAMMA, dist.Poisson, [0, 1], {"exposure": 0}, "row 1, where the exposure is 0"),
        (GAMMA, dist.Exponential, [1], {"censored": 0.5}, "censored must be True or False"),
        (dist.Normal(), dist.Normal, 1, {"scale": -1}, "scale must be positive"),
        (DIRICHLET, dist.Categorical, [1, 3], {}, "3 at row 1.*from 0 to 2"),
        (DIRICHLET, dist.Multinomial, [1, 3], {}, r"must end in \(3,\)"),
        (DIRICHLET, dist.Multinomial, [1, -3, 1], {}, "vector of counts"),
    ],
)
def test_bad_input_is_named(prior, family, data, known, message):
    with pytest.raises((ppl.ModelError, ppl.DataError), match=message):
        priors.update(prior, family, data, **known)
