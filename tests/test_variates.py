"""The random stream and the samplers built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dist.goodness import assert_counts_fit, assert_draws_fit, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from ppl.variates import stream
from ppl.variates.categorical import categorical
from ppl.variates.counts import binomial, multinomial, poisson
from ppl.variates.gamma import gamma, log_gamma
from ppl.variates.stirling import log_poisson

KEY = stream.as_key(0)
SHAPE = (100_000,)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_mixer_is_splitmix64():
    # The published generator's first output from the seed 0.
    assert int(stream._mix(jnp.asarray(stream._GAMMA))) == 0xE220A8397B1DCDAF


def test_uniform_normal_and_exponential():
    assert_draws_fit(stream.uniform(KEY, SHAPE), stats.uniform())
    assert_draws_fit(stream.normal(KEY, SHAPE), stats.norm())
    assert_draws_fit(stream.exponential(KEY, SHAPE), stats.expon())


def test_neighbours_children_and_seeds_are_uncorrelated():
    keys = [KEY, *stream.split(KEY), stream.as_key(1), stream.child(stream.child(KEY, 0), 0)]
    z = np.array([stream.normal(key, SHAPE) for key in keys])
    z = np.vstack([z, np.roll(z[0], 1)])
    first, second = np.triu_indices(len(z), 1)
    assert_mean((z[first] * z[second]).T, 0)


@pytest.mark.parametrize("bound", [7, 3 * 2**30])
def test_below(bound):
    draws, others = (np.asarray(stream.below(KEY, bound, SHAPE, block)) for block in (0, 1))
    assert draws.min() >= 0 and draws.max() < bound
    assert_counts_fit(draws, stats.randint(0, bound))
    assert_mean((draws < bound // 2) == (others % 2 == 0), 3 / 7 * 4 / 7 * 2 if bound == 7 else 0.5)


def test_seeds_and_keys_agree():
    for seed in (np.int8(5), jnp.asarray(5), jax.random.key(5), jax.random.PRNGKey(5)):
        assert_array_equal(stream.key_words(seed), [0, 5])
    assert_array_equal(jax.jit(stream.key_words)(5), [0, 5])
    assert stream.key_words(jax.random.key(5, impl="rbg")).shape == (2,)


@pytest.mark.parametrize("seed", [1.5, True, "1", 2**64])
def test_bad_seeds(seed):
    with pytest.raises(ValueError, match="seed must be a 64-bit integer"):
        stream.as_key(seed)


@pytest.mark.filterwarnings("error")
def test_single_precision_takes_the_top_bits_of_the_same_words():
    with jax.enable_x64(False):
        single = np.asarray(stream.uniform(KEY, SHAPE))
    assert single.dtype == np.float32 and single.min() > 0 and single.max() < 1
    assert_allclose(single, stream.uniform(KEY, SHAPE), atol=2**-24)


@pytest.mark.parametrize("a", [0.05, 0.999, 1.0, 2.5, 1e4, 1e14])
def test_gamma(a):
    assert_draws_fit(gamma(KEY, a, SHAPE), stats.gamma(a) if a < 1e9 else stats.norm(a, a**0.5))


@pytest.mark.parametrize("a", [0.3, 4.0])
def test_gamma_draws_move_with_their_shape(a):
    _, slopes = jax.jvp(lambda a: gamma(KEY, a, (20_000,)), (a,), (1.0,))
    assert_mean(np.asarray(slopes), 1)


def test_log_gamma_of_a_tiny_shape():
    assert_draws_fit(log_gamma(KEY, 1e-6, SHAPE), stats.loggamma(1e-6))


@pytest.mark.parametrize("rate", [0.01, 1.0, 9.99, 10.0, 47.3, 1e6])
def test_poisson(rate):
    assert_counts_fit(poisson(KEY, rate, SHAPE), stats.poisson(rate))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.5), (19, 0.5), (20, 0.5), (30, 0.9), (200, 0.8), (1e9, 5e-9), (1e7, 0.3)]
)
def test_binomial(n, p):
    assert_counts_fit(binomial(KEY, float(n), p, SHAPE), stats.binom(int(n), p))


def test_huge_counts():
    # Here the normal approximation is far closer than the test can resolve.
    assert_draws_fit(poisson(KEY, 1e15, SHAPE), stats.norm(1e15, 1e15**0.5))
    assert_draws_fit(binomial(KEY, 4e14, 0.5, SHAPE), stats.norm(2e14, 1e7))


def test_degenerate_and_invalid_parameters():
    for rate, expected in [(0.0, 0), (-1.0, -1), (np.nan, -1), (np.inf, 2**63 - 1)]:
        assert np.all(poisson(KEY, rate, SHAPE) == expected)
    for n, p, expected in [(0, 0.3, 0), (5, 0, 0), (50, 1, 50), (2.5, 0.5, -1), (np.inf, 0.5, -1)]:
        assert np.all(binomial(KEY, float(n), float(p), SHAPE) == expected)
    for a in (0.0, -1.0, np.nan, np.inf):
        assert np.isnan(gamma(KEY, a, SHAPE)).all()


def test_large_arrays_keep_each_element_with_its_parameter():
    rates = np.array([2.0, 10.0, 300.0])
    draws = np.asarray(poisson(KEY, rates, (100_000, 3)))
    for column, rate in zip(draws.T, rates, strict=True):
        assert_counts_fit(column, stats.poisson(rate))


@pytest.mark.slow
def test_scalars_under_scan_and_vmap():
    def step(key, _):
        first, second, third, key = stream.split(key, 4)
        return key, (gamma(first, 0.7), poisson(second, 12.0), binomial(third, 40, 0.4))

    chains = jax.jit(jax.vmap(lambda key: jax.lax.scan(step, key, length=25_000)[1]))
    gammas, poissons, binomials = chains(jax.random.split(KEY, 4))
    assert_draws_fit(gammas, stats.gamma(0.7))
    assert_counts_fit(poissons, stats.poisson(12))
    assert_counts_fit(binomials, stats.binom(40, 0.4))


@pytest.mark.parametrize("size", [3, 37])
def test_categorical(size):
    weights = np.stack([np.arange(size) % 3, np.arange(size)[::-1] % 2]) * 1.5
    draws = np.asarray(categorical(KEY, weights, (20_000, 2)))
    for column, row in zip(draws.T, weights, strict=True):
        assert np.all(row[column] > 0)
        assert_mean(column[:, None] == np.arange(size), row / row.sum())


def test_categorical_needs_no_table_of_draws_by_categories():
    program = categorical.lower(KEY, np.ones(10_000), SHAPE).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * SHAPE[0]


def test_multinomial():
    p = np.array([0.2, 0, 0.5, 0.3, 0])
    draws = np.asarray(multinomial(KEY, 50, p, (20_000,)))
    assert np.all(draws.sum(1) == 50)
    assert_mean(draws, 50 * p)
    assert_counts_fit(draws[:, 0] + draws[:, 3], stats.binom(50, 0.5))


def test_log_poisson():
    k, mean = np.array([0, 0.5, 14.9, 15, 15, 200]), np.array([3, 3, 9, 16, 1e-9, 1e4])
    expected = k * np.log(mean) - mean - special.gammaln(k + 1)
    assert_allclose(jax.jit(log_poisson)(k, mean, np.log(mean)), expected, rtol=1e-13)
