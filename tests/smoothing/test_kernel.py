import numpy as np
import pandas as pd
import polars as pl
import pytest
from common import compilations, quietly
from scipy import optimize, stats
from statsmodels.nonparametric import bandwidths
from statsmodels.nonparametric.kde import KDEUnivariate
from statsmodels.nonparametric.kernel_density import KDEMultivariate

import ppl
from ppl.inference.smoothing import kde
from ppl.models import dataset

PRECIP = dataset("precip").inches
RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.normal(size=20_000), RNG.exponential(size=20_000)
CLOUD = RNG.normal(size=(5000, 3)) @ [[1, 2, 0], [0, 5, 1], [0, 0, 0.3]]
# Each kernel's name in statsmodels, whose bandwidth is the half-width, and its variance there.
PEERS = {
    "gaussian": ("gau", 1),
    "epanechnikov": ("epa", 1 / 5),
    "biweight": ("biw", 1 / 7),
    "triweight": ("triw", 1 / 9),
    "triangular": ("tri", 1 / 6),
    "cosine": ("cos", 1 - 8 / np.pi**2),
    "uniform": ("uni", 1 / 3),
}


def assert_grid(estimate, tolerance, *args, **kwargs):
    """A grid agrees with the exact values at some 200 of its points, relative to the peak."""
    *axes, density = estimate.grid(*args, **kwargs)
    at = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    chosen = np.r_[0 : len(at) : len(at) // 200 + 1, density.argmax()]
    exact = estimate(at[chosen]).ravel()
    assert np.abs(density.ravel()[chosen] - exact).max() <= tolerance * exact.max()
    assert density.min() >= 0
    return *axes, density


def test_precip_and_nothing_is_compiled():
    with compilations() as events:
        estimate = kde(PRECIP)
        assert_grid(estimate, 1e-12)
    assert not events
    assert estimate.bandwidth == pytest.approx(3.847892, abs=5e-7)
    at, peer = [10, 20, 40], stats.gaussian_kde(PRECIP, estimate.bandwidth / PRECIP.std(ddof=1))
    assert estimate(at) == pytest.approx([0.010962, 0.010022, 0.035752], abs=5e-7)
    assert estimate(at) == pytest.approx(peer(at), rel=1e-12)
    assert "70 points: gaussian kernel, bandwidth 3.848" in repr(estimate)


@pytest.mark.parametrize("kernel", PEERS)
def test_each_kernel_agrees_with_statsmodels_and_its_grid_with_itself(kernel):
    name, variance = PEERS[kernel]
    peer = KDEUnivariate(X[:300])
    peer.fit(name, 0.3 / variance**0.5, fft=False, weights=WEIGHTS[:300].copy(), gridsize=50, cut=2)
    estimate = kde(X[:300], 0.3, kernel=kernel, weights=WEIGHTS[:300])
    assert estimate(peer.support) == pytest.approx(peer.density, abs=1e-12)
    x, bump = kde([0.0], 2, kernel=kernel).grid(20_001, limits=(-16, 16))
    assert np.trapezoid([bump, bump * x**2], x) == pytest.approx([1, 4], rel=1e-3)
    for weights in (None, WEIGHTS):
        assert_grid(kde(X, kernel=kernel, weights=weights), 1e-2 if kernel == "uniform" else 1e-4)


def test_values_keep_their_shape_and_their_precision_in_the_tails():
    estimate, at = kde(X[:50], 0.5), np.array([[0.0, 15], [np.inf, np.nan]])
    exact = stats.norm.pdf(at[..., None], X[:50], 0.5).mean(axis=-1)
    np.testing.assert_allclose(estimate(at), exact, rtol=1e-10)
    assert isinstance(estimate(0), float) and estimate([]).shape == (0,)


def test_the_normal_rules():
    for x in (X[:500], PRECIP, RNG.random(100)):
        assert kde(x, "scott").bandwidth == pytest.approx(bandwidths.bw_scott(x), rel=0.007)
    even = RNG.random((400, 3))  # light tails, for which the spread is the standard deviation
    peer = stats.gaussian_kde(even.T, "silverman")
    assert kde(even, "scott").bandwidth == pytest.approx(np.diag(peer.covariance) ** 0.5)
    peer = stats.gaussian_kde(even[:, 0], "silverman", weights=1 + even[:, 1])
    found = kde(even[:, 0], "scott", weights=1 + even[:, 1]).bandwidth
    assert found == pytest.approx(peer.covariance[0, 0] ** 0.5)
    assert kde(PRECIP, weights=np.full(70, 1e-300)).bandwidth == pytest.approx(3.847892)
    assert kde([*PRECIP, 1e6], weights=[1] * 70 + [0]).bandwidth == pytest.approx(3.847892)
    with quietly():
        assert kde([0] * 20 + [1, 2]).bandwidth > 0  # its quartiles coincide


@pytest.mark.parametrize("x", [PRECIP, np.r_[X[:150], 8 + X[150:200] / 4, 1e9]], ids=len)
def test_the_rules_that_search_match_sums_over_every_pair(x):
    gaps, n = x[:, None] - x, len(x)

    def roughness(g, order):
        hermite = np.polynomial.HermiteE.basis(order)(gaps / g)
        return abs(np.mean(hermite * stats.norm.pdf(gaps / g))) / g ** (order + 1)

    scale = min(x.std(ddof=1), stats.iqr(x) / 1.349)
    ratio = roughness(1.24 * scale / n ** (1 / 7), 4) / roughness(1.23 * scale / n ** (1 / 9), 6)

    def equation(h):
        curvature = roughness(1.357 * ratio ** (1 / 7) * h ** (5 / 7), 4)
        return h - (2 * np.pi**0.5 * n * curvature) ** -0.2

    def error(h):
        left_out = stats.norm.pdf(gaps[~np.eye(n, dtype=bool)], scale=h).mean()
        return stats.norm.pdf(gaps, scale=h * 2**0.5).mean() - 2 * left_out

    root = optimize.brentq(equation, scale / 50, scale)
    assert kde(x, "sheather-jones").bandwidth == pytest.approx(root, rel=2e-3)
    best = optimize.minimize_scalar(error, bounds=(scale / 200, scale)).x
    assert kde(x, "cross-validation").bandwidth == pytest.approx(best, rel=5e-3)


def test_sheather_jones_finds_the_best_bandwidth_for_normal_data():
    # Its relative error falls as n ** (-5 / 14), which is 0.03 here.
    assert kde(X, "sheather-jones").bandwidth == pytest.approx(1.0592 * len(X) ** -0.2, rel=0.06)


def test_reflection_keeps_all_the_mass_inside():
    x = np.abs(X)
    estimate, at = kde(x, 0.1, bounds=(0, None)), np.array([0, 0.05, 1])
    assert estimate(at) == pytest.approx(2 * kde(np.r_[x, -x], 0.1)(at), rel=1e-12)
    assert kde(-x, 0.1, bounds=(None, 0))(-at) == pytest.approx(estimate(at))
    assert estimate(-1e-9) == 0 and assert_grid(estimate, 1e-4)[0][0] == 0
    assert_grid(estimate, 1e-4, limits=(-1, 1))
    for width in (0.05, 0.5, 1.9):  # the wider ones bounce from wall to wall
        at, density = kde([2.1, 2.2, 2.9], width, bounds=(2, 3)).grid()
        assert np.trapezoid(density, at) == pytest.approx(1, abs=1e-9)
    u, v, density = kde(np.abs(CLOUD[:50, :2]), bounds=[(0, None), (0, 30)]).grid()
    assert np.trapezoid(np.trapezoid(density, v), u) == pytest.approx(1, abs=1e-4)


def test_the_product_kernel():
    estimate = kde(CLOUD[:400], [0.3, 1, 0.2])
    peer = KDEMultivariate(CLOUD[:400], "ccc", bw=estimate.bandwidth, rng=0)
    assert estimate(CLOUD[-20:]) == pytest.approx(peer.pdf(CLOUD[-20:]), rel=1e-10)
    assert_grid(estimate, 1e-12)
    assert_grid(kde(CLOUD[:, :2], weights=WEIGHTS[:5000]), 2e-3)
    assert_grid(kde(CLOUD[:, :2]), 2e-3, 40, limits=[(0, 1), (-3, 2)])
    columns = {"b": CLOUD[:50, 0], "a": CLOUD[:50, 1]}
    for frame in (columns, pd.DataFrame(columns), pl.DataFrame(columns)):
        assert kde(frame)([0, 1]) == kde(CLOUD[:50, :2])([0, 1])


@pytest.mark.parametrize("far", [1e3, -1e12, 1e200])
def test_a_far_outlier_spoils_no_value(far):
    estimate = kde(np.r_[X, far])
    assert estimate.bandwidth == pytest.approx(kde(X).bandwidth, rel=0.02)
    assert_grid(estimate, 1e-4, limits=(-1, 2))
    if far == 1e3:
        at, density = assert_grid(estimate, 1e-4)
        assert np.trapezoid(density, at) == pytest.approx(1, abs=1e-5)
    else:
        with pytest.warns(ppl.InferenceWarning, match="limits that leave out far outliers"):
            estimate.grid()


def test_a_coarse_grid_is_right_and_reported():
    with pytest.warns(ppl.InferenceWarning, match="points are 40 bandwidths apart"):
        assert_grid(kde(X, 0.01), 1e-4, 11, limits=(-2, 2))
    with pytest.warns(ppl.InferenceWarning, match="step over whole peaks"):
        assert_grid(kde(X, 1e-5), 1e-9, 1001, limits=(-2, 2))
    assert_grid(kde(X), 1e-9, limits=(0, 1e-6))
    assert not kde(X).grid(limits=(50, 60))[1].any()


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_location_and_scale_do_not_matter(shift, scale):
    for rule in ("silverman", "sheather-jones"):
        density = kde(shift + scale * X, rule).grid()[1]
        assert density * scale == pytest.approx(kde(X, rule).grid()[1], abs=1e-5)


def test_rounded_data_are_reported():
    with pytest.warns(ppl.InferenceWarning, match=r"only \d+ values, about 1 apart"):
        kde(np.round(X))
    with pytest.warns(ppl.InferenceWarning, match="Cross-validation found no best"):
        kde(np.round(X[:500]), "cross-validation")
    assert not kde(np.round(X), 1).problems and not kde(np.round(X, 2)).problems


def test_it_keeps_its_own_copy_and_can_be_restored():
    x = np.abs(X[:100])
    estimate = kde(x, weights=WEIGHTS[:100], bounds=(0, None))
    assert np.array_equal(x, np.abs(X[:100]))
    before, x[:] = estimate(0.5), 0
    new = object.__new__(type(estimate))
    new._restore(estimate._state(), None)
    assert new(0.5) == before and repr(new) == repr(estimate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kde([]), r"data must have shape \(points,\)"),
        (lambda: kde([1, np.nan, 2]), "data has nan at row 1"),
        (lambda: kde([1, 2, np.inf]), "data has inf at row 2"),
        (lambda: kde(["a", "b"]), "data has the text 'a'"),
        (lambda: kde(X.reshape(4, -1)), "pool draws"),
        (lambda: kde({"a": [1, 2], "b": [1]}), "columns of one length"),
        (lambda: kde([3, 3, 3]), "all its weight at 3.*Pass a number as bandwidth"),
        (lambda: kde(X, "silvermann"), "bandwidth must be one of"),
        (lambda: kde(X, 0), "a positive number.*got 0"),
        (lambda: kde(X, [1, 2]), "one for each column"),
        (lambda: kde(CLOUD, "sheather-jones"), "is for one dimension"),
        (lambda: kde(X, kernel="normal"), "kernel must be one of"),
        (lambda: kde([1, 2], weights=[1]), r"weights must have shape \(2,\)"),
        (lambda: kde([1, 2], weights=[1, -1]), "negative value -1.0 at row 1. For log-weights"),
        (lambda: kde([1, 2], weights=[0, 0]), "weights is zero"),
        (lambda: kde([1, -2, 3], bounds=(0, None)), "data has -2 at row 1, outside bounds"),
        (lambda: kde(X, bounds=0), "bounds must be a pair"),
        (lambda: kde(CLOUD[:, :2], bounds=(0, 1)), "for each of the 2 dimensions"),
        (lambda: kde([0.5], 9, bounds=(0, 1)), "would be flat"),
        (lambda: kde(X).grid(1), "points must be a whole number of at least 2"),
        (lambda: kde(X).grid(limits=(1, 0)), "limits must be a pair"),
        (lambda: kde(X).grid(limits=(0, np.inf)), "limits must be finite"),
        (lambda: kde(CLOUD).grid(10_000), "too large a grid"),
        (lambda: kde(X.reshape(-1, 4)).grid(), "at most 3 dimensions"),
        (lambda: kde(CLOUD)([1, 2]), r"x must have shape \(..., 3\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
