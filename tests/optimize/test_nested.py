"""Fits inside traced code."""

import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from common import compilations, quietly
from jax.scipy.special import ndtr

import ppl
from ppl import dist, models
from ppl.inference import Parametric, bootstrap, mle

pytestmark = pytest.mark.slow
ORINGS = models.dataset("orings")


@ppl.model
def probit(m, x, y):
    a, b = m.param("a", ppl.real()), m.param("b", ppl.real())
    m.observe("y", dist.Bernoulli(ndtr(a + b * x)), y)


def test_the_orings_bootstrap_loses_exactly_the_separated_resamples():
    x = ORINGS.fahrenheit
    fit = mle(probit(x, ORINGS.failed), seed=0)
    assert fit["b"] == pytest.approx(-0.135096, abs=5e-7)
    assert fit.delta(lambda p: ndtr(p["a"] + 65 * p["b"])) == pytest.approx(0.497480, abs=5e-7)
    scheme = Parametric(dist.Bernoulli(fit.delta(lambda p: ndtr(p["a"] + x * p["b"])).value))

    def run(seed):
        def statistic(y):
            refit = mle(probit(x, y))
            return {"fit": refit, "se": refit.se["b"], "y": y}

        return bootstrap(ORINGS.failed, statistic, scheme=scheme, resamples=2000, seed=seed)

    with quietly():
        result = run(0)
        with compilations() as events:
            run(1)
    ys, slopes = result.replicates["y"], result.replicates["fit"]["b"]
    ranges = [[(x[y == k].min(initial=99), x[y == k].max(initial=0)) for k in (0, 1)] for y in ys]
    separated = np.array([a[1] <= b[0] or b[1] <= a[0] for a, b in ranges])
    assert separated.sum() > 10 and not events
    np.testing.assert_array_equal(np.isnan(slopes), separated)
    assert f"on {separated.sum()} of 2,000 resamples" in result.problems[0]
    for i in np.flatnonzero(~separated)[:100]:
        peer = sm.Probit(ys[i], sm.add_constant(x)).fit(disp=0, tol=1e-12)
        found = slopes[i], result.replicates["se"][i]
        assert found == pytest.approx((peer.params[1], peer.bse[1]), abs=1e-7)


def test_starts_and_normal_intervals_under_vmap():
    def interval(shift):
        fit = mle(
            lambda x: -(((x - shift) ** 2 - 4) ** 2) + x,
            starts=[-3.0, 3.0],
            optimizer=optax.sgd(0.01),
        )
        return fit["x"], fit.interval("x", method="normal")[1]

    with jax.enable_x64(True):
        best, high = map(np.array, jax.jit(jax.vmap(interval))(np.array([0, 0.5])))
    root = np.roots([-4, 0, 16, 1]).max()
    np.testing.assert_allclose(best, [root, root + 0.5])
    np.testing.assert_allclose(high - best, 1.959964 / (12 * root**2 - 16) ** 0.5, rtol=1e-6)


def test_a_bootstrap_of_rows_matches_that_of_the_closed_form():
    @ppl.density(rate=ppl.positive())
    def lifetimes(rate, y):
        return dist.Exponential(rate).log_prob(y).sum()

    hours = models.dataset("aircondit").hours
    fitted, exact = (
        bootstrap(hours, statistic, resamples=2000, seed=0)
        for statistic in (lambda y: mle(lifetimes(y))["rate"], lambda y: 1 / y.mean())
    )
    np.testing.assert_allclose(fitted.replicates, exact.replicates, rtol=1e-7)
    np.testing.assert_allclose(fitted.interval(), exact.interval(), rtol=1e-3)
