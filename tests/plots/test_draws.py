"""Plots of plain arrays, checked through what their artists hold."""

import subprocess
import sys

import numpy as np
import pytest
from common import compilations
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from scipy import signal, stats

from ppl import dist
from ppl.inference import plots

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(4, 500))
CHAINS = [plots.trace, plots.rank, plots.autocorrelation, plots.running_mean, plots.cusum]
DRAWS = [*CHAINS, plots.density, plots.forest, plots.pairs, plots.parallel]
AWKWARD = {
    r"$\bad$": np.where(np.arange(4)[:, None] == 1, 0.5, Z),  # one chain never moves
    "_count": RNG.poisson(2, Z.shape),
    "constant": np.full(Z.shape, 2.5),
    "gaps": np.where(Z > 2, np.inf, np.where(Z < -2, np.nan, RNG.standard_cauchy(Z.shape))),
}


def words(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def test_matplotlib_is_loaded_only_when_used():
    code = "import sys, ppl.inference.plots; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_matplotlib_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="Plotting needs matplotlib: run `pip install"):
        plots.trace(Z)


@pytest.mark.parametrize("plot", DRAWS)
def test_awkward_draws_and_names(plot):
    with compilations() as events:
        figure = plot(AWKWARD)
    assert isinstance(figure, Figure) and not events
    figure.draw_without_rendering()  # which fails if the first name is read as mathematics
    assert {r"\$\bad\$", "_count"} <= set(words(figure))
    if plot is not plots.parallel:
        assert any("not finite" in text for text in words(figure))


@pytest.mark.parametrize("plot", DRAWS)
def test_one_chain_one_draw_or_nothing_finite_on_the_users_axes(plot):
    ax = Figure().subplots()
    for draws in (Z[0], Z[:1, :1], Z[:, :1], Z[:1, :3], Z * np.nan, Z > 0, Z.reshape(100, 20)):
        assert plot(draws, ax=ax) is ax
    assert not plt.get_fignums()


def test_names_pick_arrays_rows_and_elements():
    draws = {"a": Z, "m": RNG.normal(size=(4, 500, 2, 2))}
    figure = plots.trace(draws, ["m[1]", "a", "m[0, 1]"])
    assert titles(figure) == ["m[1,0]", "m[1,1]", "a", "m[0,1]"]
    assert np.array_equal(figure.axes[0].lines[2].get_ydata(), draws["m"][2, :, 1, 0])


def test_among_many_parameters_the_worst_is_shown_and_the_rest_are_counted():
    many = RNG.normal(size=(2, 100, 300))
    many[0, :, 217] += 3
    figure = plots.trace({"many": many, "last": many[..., 0]})
    assert len(figure.axes) == 12 and {"many[0]", "many[217]", "last"} <= set(titles(figure))
    assert figure.get_supxlabel().startswith("Showing 12 of 301")
    named = [f"x[{i}]" for i in range(45)]
    assert [t.get_text() for t in plots.forest(many, named).axes[0].get_yticklabels()] == named


def test_a_long_trace_keeps_its_spikes():
    x = np.zeros(100_001)
    x[[12_345, 100_000]] = -7.5, 3
    points = plots.trace(x).axes[0].lines[0].get_xydata()
    assert len(points) < 2100 and points[points[:, 1] != 0].tolist() == [[12345, -7.5], [1e5, 3]]


def test_ranks_show_a_stray_chain_but_not_ties():
    def heights(draws):
        steps = [patch.get_data() for patch in plots.rank(draws).axes[0].patches]
        rows = np.array([step.values - step.baseline for step in steps])
        return rows / rows.mean()

    assert np.abs(heights(RNG.random((4, 5000)) < 0.1) - 1).max() < 4 / 250**0.5
    assert heights(Z + np.array([[0], [0], [99], [0]]))[2] == pytest.approx([0] * 15 + [4] * 5)


def test_the_lines_of_the_chain_plots():
    slow = signal.lfilter([1], [1, -0.9], RNG.normal(size=(1, 40_000)))
    lag, rho = plots.autocorrelation(slow).axes[0].lines[0].get_data()
    assert 40 < lag[-1] < 100 and rho == pytest.approx(0.9**lag, abs=4 * (10 / slow.size) ** 0.5)
    assert len(plots.autocorrelation(slow, lags=5).axes[0].lines[0].get_xdata()) == 6
    means = plots.running_mean(Z).axes[0].lines[1].get_xydata()
    assert means[9] == pytest.approx([10, Z[1, :10].mean()])
    sums = plots.cusum(Z).axes[0].lines[1].get_ydata()
    assert sums == pytest.approx(np.cumsum(Z[1] - Z[1].mean()))


def test_a_density_does_not_droop_at_a_bound_or_vanish_beside_an_outlier():
    x, height = plots.density(RNG.random(20_000)).axes[0].lines[0].get_data()
    assert x[0] >= 0 and x[-1] <= 1 and height[[0, -1]] == pytest.approx(1, abs=0.1)
    figure = plots.density(np.r_[Z.ravel(), 1e9, 1e9])
    assert figure.axes[0].lines[0].get_ydata().max() == pytest.approx(0.4, abs=0.05)
    assert "0.1% out of view" in words(figure)


def test_whole_numbers_get_a_bar_each():
    bars = plots.density([0, 0, 1, 3]).axes[0].patches
    assert [bar.get_height() for bar in bars] == [0.5, 0.25, 0, 0.25]
    assert [bar.get_center()[0] for bar in bars] == pytest.approx([0, 1, 2, 3])


def test_a_forest_holds_the_quantiles():
    ax = plots.forest(Z, level=0.8).axes[0]
    thick, thin = (lines.get_segments()[0][:, 0] for lines in ax.collections)
    expected = np.quantile(Z, [0.25, 0.75, 0.1, 0.9, 0.5])
    assert [*thick, *thin, *ax.lines[0].get_xdata()] == pytest.approx(expected)


def test_a_forest_of_whole_numbers_marks_values_that_occur():
    assert plots.forest([0, 0, 10, 10]).axes[0].lines[0].get_xdata() == [0]


@pytest.mark.parametrize("slope", [0, 30])
def test_contours_hold_their_share_even_on_a_ridge(slope):
    def draw(count):
        x, noise = RNG.normal(size=(2, count))
        return np.column_stack([x, slope * x + noise])

    outlines = plots.contour(draw(10_000)[None], levels=[0.9, 0.5]).axes[0].collections[:2]
    fresh = draw(10_000)
    for filled, level in zip(outlines, (0.9, 0.5), strict=True):
        outline = Path(max(filled.get_paths()[0].to_polygons(), key=len))
        assert outline.contains_points(fresh).mean() == pytest.approx(level, abs=4 * 0.007)
        x, y = outline.vertices.T
        area = abs(x[1:] @ y[:-1] - x[:-1] @ y[1:]) / 2
        assert area == pytest.approx(np.pi * stats.chi2.ppf(level, 2), rel=0.06)


def test_planes_cope_with_whole_numbers_gaps_and_copies():
    for plot in (plots.contour, plots.hexbin):
        assert any("not finite" in text for text in words(plot(AWKWARD, ["_count", "gaps"])))
        plot({"x": Z, "y": 2 * Z})
    assert plots.hexbin({"x": Z, "y": Z[::-1]}).axes[0].collections[0].get_array().sum() == (
        pytest.approx(100)
    )


def test_predictive_checks():
    sets, y = RNG.normal(size=(2, 100, 40)), Z[0, :40].copy()
    share = np.mean(sets[..., 1:].max(axis=-1) >= y[1:].max())
    y[0], sets[..., 0] = np.nan, 99
    assert titles(plots.predictive(sets, y, np.max))[0].startswith(f"{share:.1%} of simulations")
    sets[0, 0] = np.nan
    assert "39 of 7,800 simulated values not finite" in words(plots.predictive(sets, y))
    ax = plots.predictive(RNG.integers(3, size=(50, 4)), [0, 0, 0, 2]).axes[0]
    assert ax.lines[0].get_xydata().tolist() == [[0, 0.75], [1, 0], [2, 0.25]]


def test_predictive_shares_count_ties_and_fill_wide_bins():
    rng = np.random.default_rng(1)
    y = rng.poisson(2, 37)
    sets = rng.permuted(np.tile(y, (200, 1)), axis=1)
    assert titles(plots.predictive(sets, y, np.var))[0].startswith("100.0% of simulations")
    dots = plots.predictive(100 * sets, 100 * y).axes[0].lines[0]
    assert dots.get_ydata().sum() == pytest.approx(1)


def test_quantile_quantile():
    x, y = plots.qq(Z[0], stats.expon()).axes[0].lines[1].get_data()
    assert x == pytest.approx(stats.expon.ppf((np.arange(500) + 0.5) / 500))
    assert np.array_equal(y, np.sort(Z[0]))
    band = plots.qq([0.3], stats.uniform(), level=0.9).axes[0].collections[0]
    assert np.unique(band.get_paths()[0].vertices[:, 1]) == pytest.approx([0.05, 0.95])
    x, y = plots.qq(2 * Z + 1, Z).axes[0].lines[1].get_data()
    assert y == pytest.approx(2 * x + 1)
    x, y = plots.qq(5 + 3 * stats.norm.ppf(np.arange(0.5, 9999) / 9999)).axes[0].lines[1].get_data()
    assert len(x) < 2500 and y == pytest.approx(x, abs=0.01)


def test_weights():
    ax = plots.weights([1000, -np.inf, 1000 + np.log(3)]).axes[0]
    assert ax.lines[0].get_ydata() == pytest.approx([0.75, 1, 1]) and ax.get_title() == "ESS 2 of 3"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.trace({"rate": Z}, "rat"), "'rat', which is not there. Did you mean 'rate'"),
        (lambda: plots.trace(Z[..., None], "x[1]"), r"'x' has shape \(1,\)"),
        (lambda: plots.trace(Z, 3), "names must be a name or a list"),
        (lambda: plots.trace(Z, []), "nothing to plot"),
        (lambda: plots.trace(Z[:, :0]), "source has no draws"),
        (lambda: plots.trace("text"), "must be an array of real numbers"),
        (lambda: plots.trace(AWKWARD, ax=plt.gca()), "ax must be 4 Matplotlib axes"),
        (lambda: plots.qq(Z, ax=Figure()), "ax must be one Axes, got 1 of type Figure"),
        (lambda: plots.autocorrelation(Z, lags=0), "lags must be a whole number"),
        (lambda: plots.forest(Z, level=95), "level must lie between 0 and 1"),
        (lambda: plots.contour(AWKWARD), "names must pick two quantities"),
        (lambda: plots.hexbin(AWKWARD, ["_count", "constant"]), "'constant' is constant"),
        (lambda: plots.predictive({"y": Z}, Z[0]), r"pick it from the names \['y'\]"),
        (lambda: plots.predictive(Z.T, Z[0]), r"simulated has shape \(500, 4\)"),
        (lambda: plots.predictive(Z, Z[0], np.abs), "returns one number"),
        (lambda: plots.qq([np.nan]), "sample has no finite values"),
        (lambda: plots.qq(Z[0], stats.norm(Z[1])), "must be one distribution"),
        (lambda: plots.qq(Z[0], dist.Normal(Z[1])), "must be one distribution"),
        (lambda: plots.weights([-np.inf]), "log_weights must have a finite value"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
