"""Rejection sampling, with a proposal or with tangents."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_estimate, compilations
from dist.goodness import assert_counts_fit, assert_draws_fit, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import ppl
from ppl import ModelError, dist
from ppl.inference import load, rejection

TARGET, PROPOSAL = dist.Beta(2.7, 6.3), dist.Beta(2, 6)
slow = pytest.mark.slow


def student(df, scale=1.0):
    return lambda x: -(df + 1) / 2 * jnp.log1p((x / scale) ** 2 / df)


def power(a, b, shift=0.0):
    return lambda x: a * jnp.log(x - shift) - b * x


@pytest.mark.parametrize("given", [{}, {"bound": 1.671808}, {"log_bound": np.log(1.671808)}])
def test_beta_from_beta(given):
    result = rejection(TARGET, PROPOSAL, draws=50_000, seed=0, **given)
    assert result.bound == pytest.approx(1.671808, abs=5e-7)
    assert_estimate(result.acceptance, 0.59815, 5e-6)
    assert_estimate(result.log_evidence, 0)
    assert_draws_fit(result.draws, stats.beta(2.7, 6.3))
    assert result.evaluations == result.proposals and not result.problems


def test_draws_depend_on_the_seed_alone_and_compile_once():
    first = rejection(TARGET, PROPOSAL, draws=3000, seed=1)
    with compilations() as events:
        longer = rejection(TARGET, PROPOSAL, draws=9000, seed=1)
        other = rejection(dist.Beta(3, 7), dist.Beta(2.5, 6), seed=None)
    assert not events and isinstance(other.seed, int)
    assert_array_equal(longer.draws[:3000], first.draws)


def test_printing_and_saving(tmp_path):
    result = rejection(TARGET, PROPOSAL, draws=1000, seed=0)
    assert "1,000 draws from the given proposal, with the bound found" in repr(result)
    assert "bound 1.671808" in repr(result)
    result.save(tmp_path / "draws.npz")
    again = load(tmp_path / "draws.npz")
    assert repr(again) == repr(result)
    assert_array_equal(again.draws, again["x"])
    with pytest.raises(KeyError, match="no parameter 'y'"):
        result["y"]


@slow
def test_a_saved_point_keeps_its_structure(tmp_path):
    pair = rejection(lambda x: -x[0] - x[1], (dist.Uniform(), dist.Uniform()), draws=5, seed=0)
    pair.save(tmp_path / "draws.npz")
    assert_array_equal(load(tmp_path / "draws.npz").draws, pair.draws)


@slow
def test_a_squeeze_spares_the_target_and_changes_no_draw():
    def run(lift=None):
        squeeze = None if lift is None else lambda x: jnp.log(jnp.maximum(lift - x**2 / 2, 0))
        return rejection(lambda x: -(x**2) / 2, dist.Laplace(), squeeze=squeeze, seed=0)

    plain, squeezed = run(), run(1.0)
    assert plain.bound == pytest.approx(2 * np.exp(0.5))
    assert_array_equal(squeezed.draws, plain.draws)
    settled = 4 * 2**0.5 / 3 / plain.bound
    assert_mean(np.arange(plain.proposals) < squeezed.evaluations, 1 - settled)
    with pytest.raises(ModelError, match="squeeze is .* at x=.*above the target's"):
        run(1.01)


@slow
def test_a_posterior_from_its_prior():
    priors = {"p": dist.Dirichlet([1, 1, 1]), "k": dist.DiscreteUniform(0, 30)}

    @ppl.model
    def model(m):
        m.observe("y", dist.Multinomial(6, m.sample("p", priors["p"])), [1, 2, 3])
        m.factor("tilt", dist.Binomial(30, 0.4).log_prob(m.sample("k", priors["k"])) - 2000)

    result = rejection(model(), priors, draws=5000, seed=0)
    top = stats.multinomial.logpmf([1, 2, 3], 6, np.array([1, 2, 3]) / 6)
    assert_allclose(result.log_bound + 2000, top + stats.binom.logpmf(12, 30, 0.4), atol=1e-6)
    assert_estimate(result.log_evidence, -np.log(28 * 31) - 2000)
    assert_mean(result["p"], np.array([2, 3, 4]) / 9)
    assert_counts_fit(result.draws["k"], stats.binom(30, 0.4))


@slow
def test_a_peak_that_the_search_misses_raises_the_bound():
    def spike(x):
        return jnp.log(1.0 + 3 * (jnp.abs(x - 0.3) < 1e-5))

    result = rejection(spike, dist.Uniform(), draws=500_000, seed=0)
    assert result.bound == pytest.approx(4)
    assert_mean(np.abs(result.draws - 0.3) < 1e-5, 8e-5)
    with pytest.raises(ModelError, match="bound 1 is wrong: the target is 4 times"):
        rejection(spike, dist.Uniform(), draws=500_000, bound=1, seed=0)


@slow
def test_reported_errors_are_honest():
    runs = [rejection(TARGET, PROPOSAL, draws=500, bound=2, seed=s) for s in range(1000)]
    covered = np.mean([abs(r.acceptance - 0.5) < 1.96 * r.acceptance.se for r in runs])
    assert 0.93 <= covered <= 0.97


@pytest.mark.parametrize(
    ("a", "b", "shift"), [(1.5, 2, 0), (0, 1, 0), (0.01, 1e-9, 0), (1e6, 1e8, 0), (3, 1, -40)]
)
def test_tangents(a, b, shift):
    result = rejection(power(float(a), float(b), float(shift)), draws=50_000, seed=0)
    assert_draws_fit(result.draws, stats.gamma(a + 1, shift, 1 / b))
    assert_estimate(result.log_evidence, special.gammaln(a + 1) - (a + 1) * np.log(b) - b * shift)
    assert result.acceptance > 0.85 and result.evaluations < 0.3 * result.proposals


@slow
@pytest.mark.parametrize(
    ("target", "reference"),
    [
        (dist.Normal(1e5, 1e-3), stats.norm(1e5, 1e-3)),
        (dist.Laplace(0.3, 2), stats.laplace(0.3, 2)),
        (dist.Uniform(-1, 3), stats.uniform(-1, 4)),
        (TARGET, stats.beta(2.7, 6.3)),
    ],
    ids=["normal", "kink", "flat", "beta"],
)
def test_a_million_draws_from_tangents(target, reference):
    result = rejection(target, draws=10**6, seed=0)
    assert_counts_fit(result.draws, reference)
    assert_estimate(result.log_evidence, 0)
    assert result.acceptance > 0.99 and result.evaluations < 0.03 * result.proposals


@slow
def test_single_precision():
    with ppl.options(precision="float32"):
        for proposal in (PROPOSAL, None):
            draws = rejection(TARGET, proposal, seed=0).draws
            assert draws.dtype == np.float32
            assert_draws_fit(draws, stats.beta(2.7, 6.3))


@slow
def test_nan_is_reported():
    with pytest.warns(ppl.InferenceWarning, match="NaN at .* proposals, such as x=-"):
        rejection(jnp.log, dist.Uniform(-1, 1), seed=0)


def case(message, *args, marks=(), **settings):
    return pytest.param(args, settings, message, id=message, marks=marks)


@pytest.mark.parametrize(
    ("args", "settings", "message"),
    [
        case(
            "1.67 is wrong: .* 1.671808 times the proposal at x=0.7", TARGET, PROPOSAL, bound=1.67
        ),
        case("at most 1.6718.*lower the bound", TARGET, PROPOSAL, bound=1e9),
        case("limit of max_proposals=12,000", TARGET, PROPOSAL, max_proposals=12_000),
        case("No usable bound exists.*too light", dist.Beta(1.5, 6), PROPOSAL),
        case("too light", student(30.0), dist.Normal(0, 2), bound=100, marks=slow),
        case("too light", student(30.0), dist.Normal(0, 2), marks=slow),
        case("None of .* misses the target", jnp.log, dist.Uniform(-2, -1), marks=slow),
        case("never reaches part of the support of 'x'", dist.Normal(), PROPOSAL),
        case("not log-concave near x=", student(30.0)),
        case("not log-concave near x=", power(-0.5, 1.0)),
        case("not log-concave", lambda x: jnp.logaddexp(-(x**2), -((x - 900) ** 2)), marks=slow),
        case("no finite integral", power(1.0, 0.0)),
        case("not finite at any of .* Pass init", power(np.nan, 1.0)),
        case("density of one real number", dist.Poisson(2)),
        case("density of one real number", jnp.sum, init=[0, 0]),
        case("need a proposal", TARGET, bound=2),
        case("above 0, got -1. For its log, use log_bound", TARGET, PROPOSAL, bound=-1),
        case("not both", TARGET, PROPOSAL, bound=2, log_bound=1),
        case("proposal must be a distribution", TARGET, stats.norm()),
        case("squeeze must be a function", TARGET, PROPOSAL, squeeze=1),
        case("draws must be a whole number", TARGET, draws=0),
    ],
)
def test_error_messages(args, settings, message):
    with pytest.raises(ValueError, match=message):
        rejection(*args, seed=0, **settings)
