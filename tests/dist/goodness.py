"""Goodness-of-fit checks. Each raises a false alarm for 1 seed in 100,000."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5


def assert_draws_fit(draws, reference):
    assert stats.kstest(np.ravel(draws).astype(float), reference.cdf).pvalue > FALSE_ALARM


def assert_counts_fit(draws, reference):
    """A chi-squared test on up to 48 bins of about equal probability, and 4 in the tails."""
    tail = np.array([20, 200]) / np.size(draws)
    edges = np.unique(reference.ppf([*tail, *np.linspace(0.02, 0.98, 47), *(1 - tail)]))
    if hasattr(reference, "pdf"):  # draws that round to an end of the support are moved inside
        edges = edges[(np.abs(edges) > 1e-300) & (np.abs(edges - 1) > 1e-12)]
    edges = edges[reference.sf(edges) * np.size(draws) > 5]
    expected = np.diff([0, *reference.cdf(edges), 1]) * np.size(draws)
    observed = np.bincount(np.searchsorted(edges, np.ravel(draws)), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


def assert_mean(draws, expected):
    """Each column's mean, with the false-alarm rate shared among the columns."""
    error = np.std(draws, axis=0) / np.sqrt(len(draws))
    z = stats.norm.isf(FALSE_ALARM / 2 / np.size(error))
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) <= z * error + 1e-12)
