import pickle
import sys

import numpy as np
import pytest
from diagnostics.reference import ar1
from numpy.testing import assert_allclose, assert_array_equal

from ppl.errors import DataError
from ppl.inference import diagnostics as d

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=[500, 501])
def draws(request):
    return {"mu": ar1(0.5, (4, request.param)), "w": np.exp(ar1(0.2, (4, request.param, 2, 3)))}


def test_columns_match_the_separate_functions(draws):
    summary = d.summarize(draws, level=0.8)
    for name, x in draws.items():
        low, high = np.quantile(x, [0.1, 0.9], axis=(0, 1))
        expected = {"mean": x.mean((0, 1)), "sd": x.std((0, 1), ddof=1), "low": low, "high": high}
        expected |= {"mcse": d.mcse(x), "ess_bulk": d.ess(x), "ess_tail": d.ess(x, "tail")}
        expected |= {"rhat": d.rhat(x)}
        assert list(summary[name]) == list(expected)
        for column, value in expected.items():
            assert_allclose(summary[name][column], value, rtol=1e-10, strict=True)
            assert_array_equal(getattr(summary, column)[name], summary[name][column])


def test_rows_by_label(draws):
    summary = pickle.loads(pickle.dumps(d.summarize(draws)))
    assert list(summary) == ["mu", "w"] and "w[1,2]" in summary and "w[2,2]" not in summary
    frame = summary.to_pandas()
    assert frame.shape == (7, 8)
    assert summary["w[1,2]"] == summary["w[1, 2]"] == frame.loc["w[1,2]"].to_dict()
    assert summary["w[1,2]"]["sd"] == summary.sd["w"][1, 2]


@pytest.mark.parametrize(
    ("name", "hint"),
    [("mus", "Did you mean 'mu'"), ("w[9]", "has shape"), ("rhat", "summary.rhat")],
)
def test_an_unknown_row_gets_a_hint(draws, name, hint):
    with pytest.raises(KeyError, match=hint):
        d.summarize(draws)[name]


def test_printed_digits_follow_the_monte_carlo_error():
    x = ar1(0, (4, 1000))  # its error is about 0.016
    x -= x.mean()
    lines = str(d.summarize({"a": x + 1e9, "b": x / 1000 + 0.5, "c": 1000 * x + 7e4})).splitlines()
    assert " ".join(lines[0].split()) == "mean sd 2.5% 97.5% mcse ess_bulk ess_tail rhat"
    assert [line.split()[1] for line in lines[1:]] == ["1000000000.00", "0.50000", "70000"]
    assert len(set(map(len, lines))) == 1


def test_a_long_table_keeps_its_worst_rows_and_every_name():
    x = ar1(0, (4, 100, 300))
    x[0, :, 217] += 3
    x[0, 0, 250] = np.nan
    text = str(d.summarize({"x": x, "last": ar1(0, (4, 100))}))
    assert all(part in text for part in ("x[0]", "x[217]", "x[250]", "last", "271 more rows"))


@pytest.mark.parametrize("chains", [1, 2])
@pytest.mark.parametrize("length", [0, 1, 3, 4, 9, 10])
def test_short_runs_give_nan_for_what_needs_more(chains, length):
    summary = d.summarize({"x": ar1(0, (chains, 10))[:, :length]})
    known = {column for column, value in summary["x"].items() if np.isfinite(value)}
    assert ("mean" in known) == (length > 0)
    assert ("sd" in known) == (chains * length > 1)
    assert ("ess_tail" in known) == (length >= 10)
    assert ("rhat" in known) == (length >= 4 and chains > 1)
    assert len(str(summary).splitlines()) == 2


def test_a_constant_is_exact():
    row = d.summarize({"c": np.full((4, 50), 0.1), "empty": np.empty((4, 50, 0))})["c"]
    assert_array_equal(list(row.values()), [0.1, 0, 0.1, 0.1, *[np.nan] * 4])


def test_bad_input(monkeypatch):
    with pytest.raises(DataError, match=r"'a' has \(2, 5\) and 'b' has \(2, 6\)"):
        d.summarize({"a": np.ones((2, 5)), "b": np.ones((2, 6))})
    with pytest.raises(DataError, match="must be a dict"):
        d.summarize(np.ones((2, 5)))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        d.summarize({}).to_pandas()
