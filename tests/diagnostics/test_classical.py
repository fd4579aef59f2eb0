"""The diagnostics that have no part in the summary."""

import numpy as np
import pytest
from diagnostics.reference import ar1
from numpy.testing import assert_allclose
from scipy import stats

from ppl.inference import diagnostics as d

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_geweke_is_standard_normal_in_settled_chains():
    scores = d.geweke(ar1(0.5, (2, 4000, 200)))
    assert scores.mean() == pytest.approx(0, abs=4 / np.sqrt(400))
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(800))


def test_a_transient_is_found_in_its_own_chain():
    draws = ar1(0.5, (2, 4000))
    draws[0, :400] += 2
    scores, pvalues = d.geweke(draws), d.ks_blocks(draws, 4)
    assert scores[0] > 4 > abs(scores[1])
    assert pvalues[0] < 1e-4 < pvalues[1]


@pytest.mark.parametrize("phi", [0, 0.9])
def test_ks_blocks_holds_its_level_under_autocorrelation(phi):
    pvalues = d.ks_blocks(ar1(phi, (1, 2000, 400)))
    assert (pvalues < 0.05).sum() <= stats.binom.isf(1e-4, 400, 0.05)


@pytest.mark.parametrize("decimals", [0, 8])
def test_ks_blocks_is_the_usual_test_without_positive_correlation(decimals):
    chain = ar1(-0.7, (1, 2000))[0].round(decimals)
    chain[1000:] *= 1.25
    distance = stats.ks_2samp(chain[:1000], chain[1000:]).statistic
    assert d.ks_blocks(chain) == pytest.approx(stats.kstwobign.sf(distance * np.sqrt(500)))


def test_interval_ratio():
    draws = ar1(0, (3, 200)) + np.arange(3)[:, None]
    alone = np.diff(np.quantile(draws, [0.1, 0.9], axis=1), axis=0).mean()
    assert d.interval_ratio(draws) == pytest.approx(np.ptp(np.quantile(draws, [0.1, 0.9])) / alone)


def test_raftery_lewis_asks_independent_draws_for_the_binomial_number():
    plan = d.raftery_lewis(ar1(0, (2, 10_000, 20)))
    assert (plan["thin"] == 1).all()
    # The number is (1 + r) / (1 - r) times 3746, for a lag-one correlation r of sd 1 / sqrt(n).
    assert plan["draws"].mean() == pytest.approx(3746, rel=4 * 2 / np.sqrt(20_000 * 20))
    assert np.isnan(d.raftery_lewis(ar1(0, (1, 3745)))["draws"])


def test_raftery_lewis_on_a_two_state_chain():
    switch, size = 0.1, 200_000
    chain = np.cumsum(np.random.default_rng(0).random(size) < switch) % 2
    plan = d.raftery_lewis(chain, prob=0.25, accuracy=0.01)
    exact = 0.25 * (1 - switch) / switch * (stats.norm.ppf(0.975) / 0.01) ** 2
    error = 4 / np.sqrt(size * switch * (1 - switch))
    assert plan["thin"] == 1
    assert plan["draws"] == pytest.approx(exact, rel=error)
    steps = np.log(0.002) / np.log(1 - 2 * switch)
    assert plan["warmup"] == pytest.approx(steps + 0.5, abs=0.5 + steps * error)


def test_raftery_lewis_thins_a_chain_with_longer_memory():
    plan = d.raftery_lewis(ar1(0.9, (4, 20_000)))
    assert plan["thin"] > 1 and plan["dependence"] > 5


def test_jumps_and_energy_of_ar1_chains():
    draws = ar1(0.8, (2, 2000, 100))
    jumps = d.esjd(3 * draws)
    assert jumps.mean() == pytest.approx(9 * 2 * (1 - 0.8), abs=4 * jumps.std() / 10)
    energy = draws[..., 0]
    assert_allclose(d.ebfmi(energy), (np.diff(energy) ** 2).mean(1) / energy.var(1, ddof=1))


def test_riemann_sum_falls_short_by_the_missed_mode():
    def log_density(x):
        return np.logaddexp(
            np.log(0.7) + stats.norm.logpdf(x), np.log(0.3) + stats.norm.logpdf(x, 20)
        )

    draws = ar1(0, (3, 5000))
    draws[1] += 20
    draws[2, :100] += 20
    # n draws leave about 2 / n of a mode outside their range, and the lower sum loses log(n) / n.
    sums = d.riemann_sum(draws, log_density)
    assert_allclose(sums[:2], [0.7, 0.3], rtol=4 * np.log(5000) / 5000)
    assert sums[2] == pytest.approx(1, abs=0.3 * 4 * np.log(100) / 100)


def test_riemann_sum_is_nan_for_chains_that_say_nothing():
    draws = [[1, 1, 1], [0, 1, np.inf], [0, np.nan, 1]]
    assert np.isnan(d.riemann_sum(draws, lambda x: -x)).all()
    assert np.isnan(d.riemann_sum([1.0], lambda x: -x))
