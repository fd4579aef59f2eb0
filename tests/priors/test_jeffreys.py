import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import compilations
from scipy import special, stats

import ppl
from ppl import dist
from ppl.inference import priors

UNIT, P = ppl.interval(0, 1), np.array([1e-6, 0.02, 0.3, 0.5, 0.999])
LOCATION_SCALE = ppl.interval([-np.inf, 0], None)


def information(likelihood, support, x):
    return np.exp(2 * priors.jeffreys(likelihood, support).log_prob(x))


def test_a_binomial_proportion_gets_the_arcsine_distribution():
    def prior(n):
        return priors.jeffreys(lambda p: dist.Binomial(n, p), UNIT)

    arcsine = stats.beta.logpdf(P, 0.5, 0.5)
    assert prior(30).log_prob(P) == pytest.approx(arcsine + np.log(np.pi * 30**0.5), abs=1e-10)
    with compilations() as events:
        many = prior(10**8).log_prob(np.r_[P[:-1], 1.5])
    assert many[:-1] == pytest.approx(arcsine[:-1] + np.log(np.pi * 1e4)) and many[-1] == -np.inf
    assert not events


@pytest.mark.slow
def test_unbounded_counts_however_wide():
    for n in (0.2, 1e4):
        found = information(lambda p, n=n: dist.NegativeBinomial(n, p), UNIT, P)
        assert found == pytest.approx(n / (P**2 * (1 - P)), rel=1e-3)
        assert found[-1] == pytest.approx(n / (P**2 * (1 - P))[-1], rel=1e-9)


@pytest.mark.slow
def test_a_joint_prior_and_its_gradient():
    prior = priors.jeffreys(lambda t: dist.Cauchy(t[0], t[1]), LOCATION_SCALE)
    assert prior.event_shape == (2,) and prior.batch_shape == ()
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(prior.log_prob))(np.array([3.0, 0.5]))
    assert float(value) == pytest.approx(np.log(0.5 / 0.5**2), abs=1e-8)
    assert np.asarray(slope) == pytest.approx([0, -2 / 0.5], abs=1e-6)


def test_a_regression_adds_up_its_rows_and_a_redundant_column_has_no_prior():
    def prior(x):
        return priors.jeffreys(lambda b: dist.Bernoulli(logits=x @ b), ppl.real(2))

    x, beta = np.column_stack([np.ones(6), np.arange(6.0)]), np.array([-1, 0.4])
    p = special.expit(x @ beta)
    assert prior(x).log_prob(beta) == pytest.approx(
        np.log(np.linalg.det(x.T * p * (1 - p) @ x)) / 2
    )
    assert prior(x[:, 1:] * [1, 0.3]).log_prob(beta) == -np.inf


@pytest.mark.slow
def test_a_multinomial_gets_the_dirichlet_of_halves_in_single_precision():
    p = np.array([[0.2, 0.3, 0.5], [0.9, 0.05, 0.05]])
    with ppl.options(precision="float32"):
        found = information(lambda p: dist.Multinomial(7, p), ppl.simplex(3), p)
    assert found == pytest.approx(7**2 / p.prod(axis=1), rel=1e-4)


def test_inside_a_model():
    @ppl.model
    def proportion(m, n, y):
        p = m.sample("p", priors.jeffreys(lambda p: dist.Binomial(n, p), UNIT))
        m.observe("y", dist.Binomial(n, p), y)

    found = [proportion(n=30, y=2).log_density({"p": p}) for p in P]
    assert np.ptp(found - stats.beta.logpdf(P, 2.5, 28.5)) < 1e-9


@pytest.mark.parametrize(
    ("likelihood", "support", "message"),
    [
        (lambda t: dist.Uniform(0, t), ppl.positive(), "support that moves with the parameter"),
        (dist.Poisson, ppl.integer(0, 5), "must be a continuous one"),
        (dist.Poisson, ppl.positive((2, 2)), r"got shape \(2, 2\)"),
        (dist.Poisson(1), ppl.positive(), "must be a function such as"),
        (jnp.log, ppl.positive(), "must return a distribution"),
        (dist.Dirichlet, ppl.positive(3), "univariate and uncensored"),
        (lambda t: dist.Poisson(np.exp(t)), ppl.real(), "Write `jnp.` for `np.`"),
    ],
)
def test_bad_input_is_named(likelihood, support, message):
    with pytest.raises(ppl.ModelError, match=message):
        priors.jeffreys(likelihood, support)


def test_it_cannot_be_drawn_from():
    with pytest.raises(ppl.ModelError, match="not normalised"):
        priors.jeffreys(dist.Poisson, ppl.positive()).sample(0)
