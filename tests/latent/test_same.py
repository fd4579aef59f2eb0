import numpy as np
import pytest
from common import assert_within, quietly
from latent_cases import (
    GALAXIES,
    T_DATA,
    T_MAXIMUM,
    counted,
    mixture_density,
    restored,
    t_location,
)
from scipy import stats

from ppl import models
from ppl.inference import em, same


def t_height(x):
    return stats.t.logpdf(T_DATA, 0.05, np.asarray(x)[..., None]).sum(axis=-1)


@pytest.mark.slow
def test_runs_leave_the_worst_peak_of_the_t_location_and_are_ranked_rightly():
    fit = same(t_location, latent="precision", init={"x": -20.0}, restarts=99, seed=0)
    assert np.sum(abs(fit.ends["x"] - T_MAXIMUM) < 0.45) >= 95  # the valleys are at 1.4 and 2.6
    assert_within(fit["x"], T_MAXIMUM, fit.mcse["x"], 5e-5)
    assert_within(fit.heights.value, t_height(fit.ends["x"]) - t_height(fit["x"]), fit.heights.se)
    assert fit.converged and repr(restored(fit)) == repr(fit)

    # No run borrows from another: each is the same without the rest, and all of them differ.
    for count in (1, 3):
        few = same(t_location, latent="precision", init={"x": -20.0}, restarts=count - 1, seed=0)
        np.testing.assert_array_equal(few.ends["x"], fit.ends["x"][:count])
    assert len(set(fit.ends["x"])) == 100

    starts = [{"x": x} for x in (1.0, 3.0, 2.0, 1.0)]
    fit = same(t_location, latent="precision", starts=starts, steps=1, seed=0)
    assert abs(fit["x"] - T_MAXIMUM) < 0.01


@pytest.mark.slow
def test_on_the_galaxies_same_does_no_worse_than_em_from_the_same_50_starts():
    model = models.normal_mixture(GALAXIES, 3)
    with quietly():
        plain = em(model, posterior=True, restarts=49, seed=0)
        fit = same(model, posterior=True, restarts=49, seed=0)
    assert fit.heights.mean() >= plain.heights.mean() and fit.converged
    assert fit.log_density == pytest.approx(mixture_density(fit, True), abs=1e-8)
    # Near a mode, the density to the power g lies below it by chi-squared(8) / (2 g).
    drops = (fit.log_density - fit.path[1500:1999]) * np.floor(31 ** (np.arange(1500, 1999) / 2000))
    assert_within(drops.mean(), 4, 2 / (len(drops) / 2) ** 0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"copies": 0}, "copies must be"),
        ({"latent": "x"}, "not a parameter"),
        ({"restarts": -1}, "restarts"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        same(counted, **settings)
