import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_mean, assert_sd, assert_within, compilations, quietly
from scipy import stats

import ppl
from ppl import dist
from ppl.inference import (
    HMC,
    MALA,
    NUTS,
    Gibbs,
    Independence,
    Metropolis,
    RandomWalk,
    Slice,
    calibrate,
    compare,
    loo,
    predict,
    sample,
    sample_many,
)

X = np.linspace(-1, 2, 12)
Y = 1.5 * X + np.random.default_rng(0).normal(size=12)


@ppl.model
def line(m, x, y=None, mask=None, sd=1.0):
    slope = m.sample("slope", dist.Normal(0, 2))
    m.observe("y", dist.Normal(m.record("mean", slope * x), sd), y, mask=mask)


def posterior(x, y):
    variance = 1 / (1 / 4 + x @ x)
    return variance * x @ y, variance


@pytest.fixture(scope="module")
def fit():
    return sample(line(X, Y), draws=5000, seed=0)


def test_predictions_for_new_data_are_exact(fit):
    mean, variance = posterior(X, Y)
    new = predict(fit, x=[0.0, 10.0])
    assert new["y"].shape == (4, 5000, 2)
    np.testing.assert_allclose(new["mean"][..., 1], 10 * fit["slope"])
    assert_mean(new["y"], [0, 10 * mean])
    assert_sd(new["y"], np.sqrt([1, 1 + 100 * variance]))
    assert predict(fit)["y"].shape == (4, 5000, 12)
    assert predict(fit, x=[1.0])["y"].shape == (4, 5000, 1)


def test_prior_predictions():
    @ppl.model
    def model(m, y):
        mu = m.sample("mu", dist.Normal(0, 1), support=ppl.ordered(2))
        sigma = m.sample("sigma", dist.Normal(0, 1), support=ppl.positive())
        m.observe("y", dist.Normal(mu[1], sigma), y)

    draws = predict(model(np.zeros(3)), draws=20_000, seed=0)
    assert draws["y"].shape == (20_000, 3)
    z = (draws["y"] - draws["mu"][:, 1:]) / draws["sigma"][:, None]
    pairs = [
        (draws["sigma"], stats.halfnorm),
        (draws["mu"][:, 1], stats.skewnorm(1)),
        (z.sum(axis=1), stats.norm(0, 3**0.5)),
    ]
    for values, law in pairs:
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda m: m.param("a", ppl.real()), "'a' has a flat prior"),
        (lambda m: m.factor("f", m.sample("a", dist.Normal())), "factor 'f'"),
        (
            lambda m: m.sample(
                "b", dist.Normal(m.sample("a", dist.Normal())), support=ppl.positive()
            ),
            "'b' is confined",
        ),
    ],
)
def test_a_prior_that_cannot_be_simulated_is_refused(body, message):
    with pytest.raises(ppl.ModelError, match=message):
        predict(ppl.model(body)())


def test_bad_new_data_is_refused(fit):
    @ppl.model
    def groups(m, group, y=None, count=None):
        a = m.sample("a", dist.Normal(), shape=count or group.max() + 1)
        m.observe("y", dist.Normal(a[group]), y)

    with pytest.raises(ppl.DataError, match="no data called 'xx'"):
        predict(fit, xx=X)
    with pytest.raises(ppl.DataError, match="x has a missing value"):
        predict(fit, x=[np.nan])
    with quietly():
        grouped = sample(groups([0, 1], [0, 0]), RandomWalk(1.0), draws=10, seed=0)
    with pytest.raises(ppl.ModelError, match=r"'a' has shape \(3,\), but it was fitted"):
        predict(grouped, group=[2])
    with pytest.raises(ppl.ModelError, match="index 2 .*out of range"):
        predict(grouped, group=[2], count=2)


def test_loo_is_exact_for_a_conjugate_model_and_prefers_the_right_one(fit):
    np.testing.assert_allclose(fit.log_likelihood()["y"], stats.norm(fit["mean"]).logpdf(Y))
    exact = 0
    for i in range(12):
        mean, variance = posterior(np.delete(X, i), np.delete(Y, i))
        exact += stats.norm(mean * X[i], np.sqrt(1 + variance * X[i] ** 2)).logpdf(Y[i])
    found = loo(fit, r_eff=0.3)
    assert_within(found.elpd, exact, found.mcse)
    vague = sample(line(X, Y, sd=10.0), seed=0)
    assert str(compare({"vague": vague, "right": fit})).index("right") < str(
        compare({"vague": vague, "right": fit})
    ).index("vague")


def test_masked_rows_have_no_log_likelihood():
    keep = np.arange(12) != 3
    masked = sample(line(X, np.where(keep, Y, np.nan), keep), seed=0)
    expected = stats.norm(masked["mean"]).logpdf(Y)[..., keep]
    np.testing.assert_allclose(masked.log_likelihood()["y"], expected)


@pytest.mark.parametrize("vectorize", [False, True])
def test_many_fits_share_one_program(vectorize):
    sets = np.random.default_rng(1).normal(size=(5, 12)) + np.arange(5)[:, None] * X
    settings = {"draws": 2000, "vectorize": vectorize}
    fits = sample_many([line(X, y) for y in sets], seed=0, **settings)
    for y, one in zip(sets, fits, strict=True):
        mean, variance = posterior(X, y)
        assert_mean(one["slope"], mean)
        assert_sd(one["slope"], variance**0.5)
    with compilations() as events:
        sample_many([line(X, -y) for y in sets], seed=1, **settings)
    assert events == []


def test_many_fits_need_one_shape():
    with pytest.raises(ppl.ModelError, match=r"targets\[1\] differs"):
        sample_many([line(X, Y), line(X[:5], Y[:5])])


@ppl.model
def counts(m, y=None):
    rate = m.sample("rate", dist.Gamma(2, 1))
    tilt = m.sample("tilt", dist.Normal(0, 0.5))
    m.observe("y", dist.Poisson(rate * jnp.exp(tilt * np.array([-1, 0, 1]))), y)


def scale_both(p):
    return {"rate": dist.LogNormal(jnp.log(p["rate"]), 0.7), "tilt": dist.Normal(p["tilt"], 0.5)}


def without_hastings(key, p):
    return {
        name: law.sample(k)
        for (name, law), k in zip(scale_both(p).items(), jax.random.split(key), strict=True)
    }


@dataclasses.dataclass(frozen=True)
class WithoutJacobian(RandomWalk):
    def init(self, log_density, position):
        return super().init(lambda u: log_density(u) - u[0], position)

    def step(self, key, state, log_density):
        return super().step(key, state, lambda u: log_density(u) - u[0])


KERNELS = {
    "random walk": RandomWalk(),
    "metropolis": Metropolis(scale_both),
    "independence": Independence({"rate": dist.HalfCauchy(2), "tilt": dist.Cauchy(0, 0.5)}),
    "mala": MALA(),
    "hmc": HMC(),
    "nuts": NUTS(),
    "slice": Slice(),
    "gibbs": Gibbs(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_calibration_passes_for_each_kernel(name):
    result = calibrate(counts(), KERNELS[name], simulations=400, thin=40, seed=0)
    assert result.passed
    assert list(result.ranks) == ["rate", "tilt", "log-likelihood"]


@pytest.mark.parametrize(
    "kernel",
    [Metropolis(without_hastings), pytest.param(WithoutJacobian(1.0), marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_calibration_fails_for_a_planted_error(kernel):
    with pytest.warns(ppl.InferenceWarning, match=r"rate \(draws too low\)"):
        assert not calibrate(counts(), kernel, seed=0).passed
