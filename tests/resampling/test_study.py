import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import assert_estimate, compilations, quietly
from numpy.testing import assert_allclose, assert_array_equal

import ppl
from ppl import dist
from ppl.inference import (
    Cluster,
    StationaryBlocks,
    Stratified,
    Wild,
    bootstrap,
    cross_validate,
    jackknife,
    load,
    monte_carlo_test,
    permutation_test,
    stats,
    study,
)


def normal(key, n=24, mean=0.0):
    return dist.Normal(mean, 1).sample(key, n)


def test_the_normal_theory_limit_for_a_variance_fails_on_skewed_data():
    factor = 19 / scipy.stats.chi2.ppf(0.05, 19)
    result = study(
        lambda key: dist.ChiSquared(2).sample(key, 20),
        lambda key, x: (0, factor * x.var(ddof=1)),
        truth=4,
        repeats=50_000,
        seed=0,
    )
    assert_estimate(result.coverage, 0.783, 0.001)
    assert_estimate(result.width, 4 * factor)
    assert result.bias is None


def test_bias_error_and_power_over_a_grid():
    def procedure(key, x):
        pvalue = jax.scipy.special.ndtr(-x.sum() / len(x) ** 0.5)
        return {"estimate": [x.mean(), x.mean() / 2], "pvalue": pvalue}

    n, mean = np.array([[4], [16]]), np.array([0, 0.5, 1])
    settings = {"n": n[:, 0], "mean": mean}
    result = study(
        normal, procedure, truth=lambda mean: mean, settings=settings, repeats=9999, seed=0
    )
    assert result.values["estimate"].shape == (2, 3, 9999, 2)
    assert_estimate(result.bias[..., 1], -mean / 2)
    assert_estimate(result.sd[..., 0], n**-0.5)
    assert_estimate(result.mse[..., 1], (1 / n + mean**2) / 4)
    assert_estimate(result.rejection, scipy.stats.norm.sf(1.644854 - mean * n**0.5), 1e-4)
    frame = result.to_pandas()
    assert frame.index.names == ["n", "mean"]
    assert frame.loc[(16, 0.5), "rejection"] == result.rejection[1, 1]


def test_the_table_has_a_column_for_each_setting_and_no_share_is_certain(tmp_path):
    def procedure(key, x, centre):
        return centre(x) - 50, centre(x) + 50

    settings = {"n": [5], "mean": [0.1 * 3], "centre": [jnp.mean]}
    result = study(normal, procedure, truth=0, settings=settings, repeats=100, seed=0)
    assert result.coverage.se == 0.01
    header, row = (line.split() for line in str(result).splitlines()[-2:])
    assert header == ["n", "mean", "centre", "coverage", "width"]
    assert row == ["5", "0.3", "mean", "1.00", "±", "0.01", "100"]
    result.save(tmp_path / "study")
    assert repr(load(tmp_path / "study")) == repr(result)


FEW = {"resamples": 99}
NESTED = {
    "bca": lambda key, x: bootstrap(x, np.median, seed=key, **FEW).interval(0.8),
    "studentized": lambda key, x: bootstrap(x, jnp.mean, se=9, seed=key, **FEW).interval(
        0.8, "studentized", alternative="less"
    ),
    "strata": lambda key, x: bootstrap(
        x, jnp.var, scheme=Stratified(list("ab" * 12)), seed=key, **FEW
    ),
    "clusters": lambda key, x: (
        bootstrap(x, jnp.mean, scheme=Cluster(np.arange(24) % 11), seed=key, **FEW).se
    ),
    "blocks": lambda key, x: (
        bootstrap(x.cumsum(), jnp.mean, scheme=StationaryBlocks(), seed=key, **FEW).se
    ),
    "wild": lambda key, x: (
        bootstrap((x[:12], x[12:]), stats.least_squares, scheme=Wild(), seed=key, **FEW).se
    ),
    "energy": lambda key, x: permutation_test((x[:9], x[9:]), stats.energy, seed=key, **FEW),
    "null": lambda key, x: monte_carlo_test(x, stats.t, dist.Normal(0, x.std()), seed=key, **FEW),
    "jackknife": lambda key, x: jackknife(x, jnp.var).se,
    "folds": lambda key, x: (
        cross_validate(x, jnp.mean, lambda m, x: abs(x - m), folds=4, seed=key).error
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "bca")) for name in NESTED]
)
def test_a_method_inside_the_compiled_study_gives_what_it_gives_alone(name):
    inside = study(normal, NESTED[name], repeats=4, seed=0)
    with pytest.warns(ppl.InferenceWarning, match="cannot trace the procedure") as caught:
        alone = study(normal, lambda key, x: NESTED[name](key, np.asarray(x)), repeats=4, seed=0)
    assert len(caught) == 1
    for figure, values in inside.values.items():
        assert_allclose(values, alone.values[figure], rtol=1e-9)


def test_a_study_compiles_once_and_sees_a_changed_global():
    def run(repeats, mean, seed):
        def procedure(key, x):
            return scale * bootstrap(x, jnp.mean, seed=key, **FEW).se

        return study(normal, procedure, settings={"mean": mean}, repeats=repeats, seed=seed)

    scale = 3.0
    short = run(20, [0.5], 0).values["estimate"]
    scale = 6.0
    with compilations() as events:
        run(20, [1.5, 2.5], 1)
        long = run(300, [0.5], 0).values["estimate"]
    assert not events
    assert_array_equal(2 * short, long[:, :20])


@pytest.mark.slow
def test_a_bootstrap_runs_under_the_users_own_jit():
    x = np.random.default_rng(0).exponential(size=24)
    inside = jax.jit(lambda x: bootstrap(x, jnp.mean, seed=0).interval())(x)
    assert inside[0].dtype == np.float32
    with quietly():
        for end, expected in zip(inside, bootstrap(x, jnp.mean, seed=0).interval(), strict=True):
            assert abs(end - expected) < expected.se / 10


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_nested_permutations_are_the_same_in_single_precision():
    def procedure(key, x):
        rows = np.arange(4), np.arange(4, 9)
        return permutation_test(rows, lambda a, b: a[0], seed=key, **FEW).null

    double = study(normal, procedure, repeats=3, seed=0).values["estimate"]
    with ppl.options(precision="float32"):
        assert_array_equal(study(normal, procedure, repeats=3, seed=0).values["estimate"], double)


def test_failures_are_counted_and_left_out():
    with pytest.warns(ppl.InferenceWarning, match="left out"):
        result = study(normal, lambda key, x: jnp.sqrt(x[0]) ** 2, seed=0)
    assert_estimate(result.mean, (2 / np.pi) ** 0.5)


@pytest.mark.parametrize(
    ("procedure", "settings", "message"),
    [
        (lambda x: x, {}, r"procedure must take \(key, data"),
        (lambda key, x: {"mean": x}, {}, "may hold 'estimate'"),
        (lambda key, x: (x.max(), x.min()), {}, "low end above"),
        (lambda key, x: x.mean(), {"truth": [0, 1]}, r"truth has shape \(2,\)"),
        (lambda key, x: x.mean(), {"settings": {"size": [3]}}, "No function takes .* 'size'"),
        (lambda key, x: x.mean(), {"settings": {"n": 3}}, "must be a list"),
        (lambda key, x: x.mean(), {"alpha": 5}, "alpha must lie"),
        (lambda key, x: bootstrap(x, jnp.mean).se, {}, "procedure's key as `seed`"),
    ],
)
def test_bad_input_is_explained(procedure, settings, message):
    with pytest.raises(ValueError, match=message):
        study(normal, procedure, repeats=3, **settings)
