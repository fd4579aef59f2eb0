"""How results and models show themselves, and what they convert to."""

import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from common import quietly

import ppl
from ppl import dist
from ppl.inference import bootstrap, sample

NAME = "<script>$a$&"
Y = np.array([0.3, np.nan, 1.1, -0.4])


@ppl.model
def awkward(m, y):
    mu = m.sample(NAME, dist.Normal(0, 10))
    m.sample("below", dist.Uniform(mu - 1, mu), shape=2)
    m.observe("y", dist.Normal(mu, 1), y, mask=~np.isnan(y))


@pytest.fixture(scope="module")
def fit():
    with quietly():
        return sample(awkward(Y), warmup=100, draws=30, chains=2, seed=0)


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words += data.split()


def test_html_has_the_printed_figures_with_names_escaped(fit):
    for shown in (fit, fit.summary(), awkward(Y)):
        page = Page(shown)
        assert "table" in page.tags and "script" not in page.tags
        printed = [word for word in repr(shown).split() if word not in ("Problems:", "-")]
        assert "".join(page.words).replace("⚠", "") == "".join(printed)
        assert NAME in page.words
    assert fit.problems


def test_a_model_prints_its_parameters_supports_and_terms():
    lines = [" ".join(line.split()) for line in repr(awkward(Y)).splitlines()]
    assert f"{NAME} scalar a real number" in lines
    assert f"below 2 real, bounded by {NAME}" in lines
    assert f"y 4 observed {NAME}" in lines
    assert "cannot be evaluated" in repr(ppl.model(lambda m: 1 / 0)())


def test_data_frames_keep_every_digit(fit):
    assert fit.to_pandas().loc[NAME, "mean"] == pytest.approx(fit[NAME].mean(), rel=1e-13)
    result = bootstrap(np.sqrt(np.arange(30)), np.mean, seed=0)
    assert result.to_pandas().loc["statistic", "se"] == result.se.value


def test_arviz_gets_its_own_names(fit, monkeypatch):
    data = fit.to_arviz()
    assert np.array_equal(data.posterior["below"], fit["below"])
    assert {"lp", "acceptance_rate", "diverging", "energy", "n_steps"} <= set(data.sample_stats)
    assert data.sample_stats["diverging"].dtype == bool
    seen = Y[~np.isnan(Y)]
    assert np.array_equal(data.observed_data["y"], seen)
    exact = -0.5 * (seen - fit[NAME][..., None]) ** 2 - 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(data.log_likelihood["y"], exact)
    assert data.log_likelihood["y"].dims == ("chain", "draw", *data.observed_data["y"].dims)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        fit.to_arviz()
