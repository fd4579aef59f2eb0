"""The result of one method as the start, or the proposal, of another."""

import numpy as np
import pytest
from common import assert_estimate, quietly
from latent_cases import GALAXIES, restored

import ppl
from ppl import dist, models
from ppl.inference import RandomWalk, anneal, em, importance, laplace, mle, sample, variational

pytestmark = pytest.mark.slow
MEAN = np.array([50.0, -30])


def bare(x):
    return dist.Normal(MEAN, 0.5).log_prob(x).sum()


@ppl.model
def declared(m):
    x = m.param("x", ppl.positive(2))
    m.observe("y", dist.Normal(x, 0.5), abs(MEAN))
    m.record("total", x.sum())


@pytest.mark.parametrize(("target", "init"), [(bare, MEAN + 5), (declared, {"x": abs(MEAN) + 5})])
def test_fits_start_chains_and_approximations_propose(target, init):
    for method in (mle, anneal, laplace, variational):
        fit = method(target, init=init, seed=0)
        with quietly():  # steps so short that the draws are the starts
            starts = sample(target, RandomWalk(1e-9), init=fit, warmup=0, draws=1, seed=0)["x"]
        np.testing.assert_allclose(abs(starts[:, 0]), [abs(MEAN)] * 4, atol=2)
        assert method is anneal or np.ptp(starts, axis=0).min() > 0.05
        np.testing.assert_allclose(abs(mle(target, init=fit)["x"]), abs(MEAN))
    weighted = importance(target, fit, init=init, seed=0)
    assert "like the approximation" in str(weighted) and not weighted.problems
    assert_estimate(weighted.log_evidence, 0)


def test_the_first_gibbs_sweep_from_an_em_fit_stays_near_it():
    model = models.normal_mixture(GALAXIES, 3)
    fit = em(model, init={"z": np.digitize(GALAXIES, [15, 30])})
    for start in (fit, restored(fit)):
        with quietly():
            draws = sample(model, init=start, warmup=0, draws=1, seed=0)
        np.testing.assert_allclose(draws["mu"][:, 0], [fit["mu"]] * 4, atol=4)
