import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.smoothing import averaged_histogram, frequency_polygon, histogram, kde
from ppl.models import dataset

PRECIP = dataset("precip").inches
X = np.random.default_rng(0).normal(size=5000)
ALL = [histogram, frequency_polygon, averaged_histogram]


@pytest.mark.parametrize("bins", ["freedman-diaconis", "scott", "sturges", 1, 7, 600])
def test_a_histogram_is_numpys(bins):
    for x in (PRECIP, X):
        density, edges = np.histogram(
            x, "fd" if bins == "freedman-diaconis" else bins, density=True
        )
        found = histogram(x, bins)
        assert found.edges == pytest.approx(edges) and found.density == pytest.approx(density)


def test_weights_and_points_on_the_edges():
    x, weights, edges = np.round(X, 1), np.exp(X), np.arange(-50, 51) / 10
    found = histogram(x, edges, weights=weights)
    assert found.density == pytest.approx(np.histogram(x, edges, weights=weights, density=True)[0])
    at = [-1, 0, 0.5, 1, 2, 2.1, np.nan]
    expected = [0, 0.25, 0.25, 0.75, 0.75, 0, np.nan]
    np.testing.assert_allclose(histogram([0, 1, 1, 2], 2)(at), expected)


def test_a_polygon_joins_the_middles_and_falls_to_zero():
    polygon = frequency_polygon([0, 1, 1, 2], 2)
    assert polygon([-9, -0.5, 0, 0.5, 1, 1.5, 2.5]) == pytest.approx(
        [0, 0, 0.125, 0.25, 0.5, 0.75, 0]
    )


def test_an_averaged_histogram_is_the_mean_of_shifted_ones():
    edges, at = np.arange(-6.0, 7), np.linspace(-5, 5, 77) + 1e-6
    shifted = [stats.rv_histogram(np.histogram(X, edges + i / 5), density=True) for i in range(5)]
    mean = np.mean([one.pdf(at) for one in shifted], axis=0)
    assert averaged_histogram(X, edges, shifts=5)(at) == pytest.approx(mean)
    limit = kde(X, 1 / 6**0.5, kernel="triangular")(at)
    assert averaged_histogram(X, edges, shifts=500)(at) == pytest.approx(limit, abs=5e-4)


@pytest.mark.parametrize(("method", "factor"), [(ALL[1], 2.15), (ALL[2], 2.576)])
def test_smoother_estimates_have_wider_bins(method, factor):
    for rule, spread in (("scott", X.std()), ("freedman-diaconis", stats.iqr(X) / 1.349)):
        count = np.ceil(np.ptp(X) / (factor * spread * len(X) ** -0.2))
        assert method(X, rule).width == pytest.approx(np.ptp(X) / count)


@pytest.mark.parametrize("method", ALL)
def test_far_outliers_cost_neither_memory_nor_resolution(method):
    found = method(np.r_[-1e9, X, 1e11])
    assert len(found.edges) < 1000 and found.width == pytest.approx(method(X).width, rel=0.1)
    assert found.density @ np.diff(found.edges) == pytest.approx(1, abs=1e-5)
    assert found(1e6) == 0 and found(1e11) > 0
    error = (0.4 / len(X) / found.width) ** 0.5
    assert found([-1, 0, 1]) == pytest.approx(stats.norm.pdf([-1, 0, 1]), abs=4 * error + 0.02)
    new = object.__new__(type(found))
    new._restore(found._state(), None)
    assert new(0.1) == found(0.1) and "5,002 points" in repr(new)


def test_bins_finer_than_the_rounding_are_reported():
    with pytest.warns(ppl.InferenceWarning, match="edges that lie halfway"):
        histogram(np.round(X))
    assert not histogram(np.round(X), np.arange(-5.5, 6)).problems


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: histogram(X, "fd"), "bins must be one of 'freedman-diaconis'"),
        (lambda: histogram(X, 0.5), "bins must be a whole number"),
        (lambda: histogram(X, [-9, 0, 20]), "rise in even steps"),
        (lambda: histogram(X, [0, 1, 2]), "bins run from 0 to 2, but the data from"),
        (lambda: histogram([2, 2]), "all its weight at 2.*Pass edges"),
        (lambda: histogram(X.reshape(-1, 2)), "Use kde for several"),
        (lambda: histogram(np.r_[X, 1e300]), "Drop any far outliers"),
        (lambda: averaged_histogram(X, shifts=0), "shifts must be a whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
