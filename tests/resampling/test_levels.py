"""Coverage and size, by simulation, against exact theory or a plain NumPy or SciPy peer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from common import Z, assert_estimate, assert_within

from ppl import dist
from ppl.inference import (
    Autoregressive,
    Bayesian,
    CircularBlocks,
    Cluster,
    MOutOfN,
    MovingBlocks,
    Parametric,
    Residual,
    StationaryBlocks,
    Stratified,
    Wild,
    bootstrap,
    bootstrap_test,
    monte_carlo_test,
    permutation_test,
    stats,
    study,
)

pytestmark = pytest.mark.slow
NORMAL = dist.Normal(0, 1)


def coverage(simulate, statistic, schemes, truth=0, method="percentile", repeats=2000, **settings):
    """Of 90% intervals, for each scheme."""

    def procedure(key, data):
        results = [
            bootstrap(data, statistic, scheme=scheme, resamples=499, seed=key, **settings)
            for scheme in schemes
        ]
        return tuple(zip(*(result.interval(0.9, method) for result in results), strict=True))

    return study(simulate, procedure, truth=truth, repeats=repeats, seed=0).coverage


def level_if(ratio):
    """The coverage of a normal 90% interval whose variance is this share of the right one."""
    return 2 * scipy.stats.norm.cdf(1.644854 * ratio**0.5) - 1


def test_each_interval_covers_as_a_peers_does():
    methods = ["percentile", "basic", "bca", "normal", "studentized"]

    def procedure(key, x):
        result = bootstrap(x, jnp.mean, se=lambda x: x.std() / 20**0.5, resamples=999, seed=key)
        return tuple(zip(*(result.interval(method=method) for method in methods), strict=True))

    ours = study(
        lambda key: dist.Exponential(1).sample(key, 20), procedure, truth=1, repeats=8000, seed=0
    )
    rng, hits = np.random.default_rng(0), []
    for x in rng.exponential(size=(80, 100, 20)):
        settings = {"axis": -1, "n_resamples": 999, "rng": rng}
        ends = [
            scipy.stats.bootstrap((x,), np.mean, method=m, **settings).confidence_interval
            for m in methods[:3]
        ]
        drawn, mean = x[:, rng.integers(20, size=(999, 20))], x.mean(axis=1)
        pivots = (drawn.mean(axis=2) - mean[:, None]) / drawn.std(axis=2)
        ends.append(mean + np.outer([-1.959964, 1.959964], drawn.mean(axis=2).std(axis=1)))
        ends.append(mean - x.std(axis=1) * np.quantile(pivots, [0.975, 0.025], axis=1))
        hits.append([np.mean((low <= 1) & (high >= 1)) for low, high in ends])
    assert_within(ours.coverage, np.mean(hits, axis=0), ours.coverage.se * 2**0.5)


def test_the_error_of_each_end_matches_its_spread():
    x = np.random.default_rng(0).exponential(size=30)
    results = [
        bootstrap(x, jnp.mean, se=lambda x: x.std(), resamples=2000, seed=seed)
        for seed in range(400)
    ]
    for method in ("bca", "percentile", "basic", "normal", "studentized"):
        ends = [result.interval(0.9, method) for result in results]
        claimed = np.sqrt(np.mean([[end.se**2 for end in pair] for pair in ends], axis=0))
        assert_within(np.std(ends, axis=0) / claimed, 1, 800**-0.5)


def autoregression(key, n=1000):
    def step(x, shock):
        return (0.5 * x + shock,) * 2

    return jax.lax.scan(step, 0.0, NORMAL.sample(key, n))[1]


def test_blocks_hold_their_level_where_rows_do_not():
    schemes = [None, Autoregressive(), MovingBlocks(), CircularBlocks(), StationaryBlocks()]
    found = coverage(autoregression, jnp.mean, schemes, repeats=1000)
    assert_estimate(found[0], level_if(1 / 3))
    assert_estimate(found[1], 0.9)
    # Blocks near the best length, 12, miss 4 / (3 * 12) of the variance.
    assert_estimate(found[2:], level_if(8 / 9))


@pytest.mark.parametrize("sizes", [[5] * 100, [2, 8] * 50])
def test_clusters_hold_their_level_where_rows_do_not(sizes):
    labels = np.repeat(np.arange(100), sizes)

    def simulate(key):
        z = NORMAL.sample(key, 600)
        return z[:500] + z[500:][labels]

    found = coverage(simulate, jnp.mean, [None, Cluster(labels)], method="bca", repeats=1000)
    assert_estimate(found, [level_if(2 / (1 + np.sum(np.square(sizes)) / 500)), 0.9])


def test_strata_and_weights_hold_their_level():
    strata = np.arange(200) % 2
    found = coverage(
        lambda key: NORMAL.sample(key, 200) + 5 * strata, jnp.mean, [Stratified(strata)], 2.5, "bca"
    )
    assert_estimate(found, 0.9)
    assert_estimate(coverage(lambda key: NORMAL.sample(key, 200), jnp.mean, [Bayesian()]), 0.9)


def test_the_wild_bootstrap_allows_unequal_variances_and_residuals_do_not():
    x = np.linspace(-1, 1, 200)

    def slope(x, y):
        return x @ y / (x @ x)

    schemes = [Wild(), Residual()]
    found = coverage(lambda key: (x, x * NORMAL.sample(key, 200)), slope, schemes, method="basic")
    assert_estimate(found, [0.9, level_if(np.mean(x**2) ** 2 / np.mean(x**4))])
    assert_estimate(coverage(lambda key: (x, NORMAL.sample(key, 200)), slope, schemes), 0.9)


def test_m_out_of_n_covers_a_maximum_where_n_out_of_n_does_not():
    def uniform(key):
        return dist.Uniform(0, 1).sample(key, 2000)

    def procedure(key, x):
        schemes = MOutOfN(20, rate=1), None
        results = [bootstrap(x, jnp.max, scheme=s, resamples=499, seed=key) for s in schemes]
        ends = [result.interval(0.9, "basic", alternative="less") for result in results]
        return tuple(zip(*ends, strict=True))

    found = study(uniform, procedure, truth=1, seed=0).coverage
    # The maximum of 20 uniforms has its 10% point at 0.1 ** (1 / 20).
    assert_estimate(found[0], 1 - np.exp(-20 * (1 - 0.1 ** (1 / 20))))
    assert found[1] < 0.9 - Z * found.se[1]


def test_a_parametric_pivot_is_exact_and_a_nested_one_nearly_so():
    def procedure(key, x):
        settings = {"resamples": 499, "seed": key}
        result = bootstrap(
            x[:5],
            jnp.mean,
            scheme=Parametric(dist.Normal(x[:5].mean(), x[:5].std())),
            se=jnp.std,
            **settings,
        )
        nested = bootstrap(x, jnp.mean, se=50, **settings)
        return tuple(zip(*(r.interval(0.9, "studentized") for r in (result, nested)), strict=True))

    found = study(lambda key: NORMAL.sample(key, 30), procedure, truth=0, repeats=1500, seed=0)
    assert_estimate(found.coverage, 0.9)


def test_each_test_has_its_size():
    def procedure(key, data):
        (x, y), one = data, {"alternative": "greater", "resamples": 199, "seed": key}
        tests = [
            permutation_test((x, y), stats.t, resamples=199, seed=key),
            permutation_test((x, y), stats.energy, **one),
            permutation_test((x, y), stats.cramer_von_mises, **one),
            permutation_test((x, y), stats.distance_correlation, kind="pairings", **one),
            permutation_test(x, stats.t, kind="signs", **one),
            monte_carlo_test(x, stats.skewness, NORMAL, **one),
            bootstrap_test(x, stats.t, lambda x: x - x.mean(), **one),
            bootstrap_test((x, y), stats.correlation, scheme=Wild(lambda x, y: y.mean()), **one),
        ]
        return {"pvalue": [test.pvalue for test in tests]}

    found = study(lambda key: tuple(NORMAL.sample(key, (2, 40))), procedure, repeats=2500, seed=0)
    assert_estimate(found.rejection, 0.05)
