import numpy as np
import pytest
from diagnostics.reference import OLD_ARVIZ, arviz, metropolis
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from ppl.errors import DataError
from ppl.inference.diagnostics import pareto_k, pareto_limit, pareto_smooth

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def pareto_logs(k, shape):
    return k * np.random.default_rng(0).exponential(size=shape)


def arviz_psis(log_weights):
    if OLD_ARVIZ:
        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)


# The two versions round the tail's length differently, and at these sizes it is whole.
@pytest.mark.parametrize("size", [100, 3600])
@pytest.mark.parametrize("k", [-0.5, 0.3, 1.2])
def test_agrees_with_arviz(k, size):
    log_weights = pareto_logs(k, (5, size))
    smoothed, shape = pareto_smooth(log_weights)
    expected, expected_shape = arviz_psis(log_weights)
    assert_allclose(smoothed - logsumexp(smoothed, 1, keepdims=True), expected, atol=1e-6)
    assert_allclose(shape, expected_shape, atol=1e-6)
    assert_array_equal(pareto_k(log_weights), shape)


@pytest.mark.skipif(not OLD_ARVIZ, reason="ArviZ 1 keeps ties with the cutoff in the tail")
def test_agrees_with_arviz_on_repeated_draws():
    log_weights = metropolis((20, 2000))
    smoothed, shape = pareto_smooth(log_weights)
    expected, expected_shape = arviz.psislw(log_weights)
    smoothed -= logsumexp(smoothed, 1, keepdims=True)
    assert_allclose(np.sort(smoothed), np.sort(expected), atol=1e-6)
    assert_allclose(shape, expected_shape, atol=1e-6)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_the_shape_of_a_million_pareto_weights(k):
    # The tail has 3,000 weights, and the estimate has variance (1 + k)^2 over that.
    assert pareto_k(pareto_logs(k, 10**6)) == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(3000))


@pytest.mark.parametrize("offset", [-1000, 1000])
def test_an_offset_passes_through(offset):
    log_weights = pareto_logs(0.6, (2, 3, 500))
    smoothed, k = pareto_smooth(log_weights)
    shifted, shifted_k = pareto_smooth(log_weights + offset)
    assert_allclose(shifted - offset, smoothed, atol=1e-9)
    assert_allclose(shifted_k, k, atol=1e-9)
    assert_array_equal(log_weights, pareto_logs(0.6, (2, 3, 500)))


@pytest.mark.parametrize("alive", [30, 500])
def test_zero_weights_stay_zero(alive):
    log_weights = pareto_logs(0.3, 1000)
    log_weights[alive:] = -np.inf
    smoothed, k = pareto_smooth(log_weights)
    assert np.isfinite(k)
    assert_array_equal(np.isfinite(smoothed), np.arange(1000) < alive)


@pytest.mark.parametrize(
    "log_weights",
    [
        np.zeros(1000, int),
        1e-15 * pareto_logs(1, 1000),
        np.repeat([-np.inf, 3], [990, 10]),
        np.repeat([0, 0.01, 2], [920, 50, 30]),
        np.repeat([0, 0.1], [998, 2]),
        np.minimum(pareto_logs(1, 1000), 1),
    ],
)
def test_tied_tails_are_bounded_and_left_alone(log_weights):
    smoothed, k = pareto_smooth(log_weights)
    assert k == -1
    assert_array_equal(smoothed, log_weights)


@pytest.mark.parametrize("rest", [-np.inf, -2000, -20])
def test_one_weight_that_carries_everything_is_flagged(rest):
    assert pareto_k(np.repeat([rest, 0], [999, 1])) == np.inf


@pytest.mark.parametrize(
    "log_weights", [[], np.arange(20), [-np.inf] * 99, [*range(99), np.nan], [*range(99), np.inf]]
)
def test_what_cannot_be_fitted_is_nan(log_weights):
    smoothed, k = pareto_smooth(log_weights)
    assert np.isnan(k)
    assert_array_equal(smoothed, log_weights)


def test_limit_and_bad_input():
    assert [pareto_limit(n) for n in (1, 100, 10**6)] == [-np.inf, 0.5, 0.7]
    with pytest.raises(DataError, match="log_weights must have draws"):
        pareto_k(1.0)
