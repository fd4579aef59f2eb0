"""Poisson and renewal processes, random walks and finite Markov chains."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import compilations
from dist.goodness import assert_counts_fit, assert_draws_fit, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ppl
from ppl import dist
from ppl.inference import load
from ppl.inference.processes import MarkovChain, poisson, random_walk, renewal

MATRIX = np.array([[1 / 2, 1 / 4, 1 / 4], [0, 3 / 4, 1 / 4], [1, 0, 0]])
CHAIN = MarkovChain(MATRIX)
WEATHER = MarkovChain(MATRIX, ["sun", "rain", "fog"])
RUIN = MarkovChain([[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]])


def rising(slope, base=0.0):
    return lambda t: base + slope * t


def test_poisson_process():
    events = poisson(2.5, 12, paths=10_000, seed=0)
    early = events.count(4)
    assert_counts_fit(events.counts, stats.poisson(30))
    assert_counts_fit(early, stats.poisson(10))
    assert_mean((early - 10) * (events.counts - early - 20), 0)
    assert_draws_fit(events.times[events.times < np.inf], stats.uniform(0, 12))
    assert len(events[3]) == events.counts[3] and np.all(np.diff(events[3]) > 0)
    assert not poisson(0, 5, paths=2).counts.any()


def test_a_path_does_not_depend_on_its_length_or_company():
    short = poisson(2.5, 12, paths=2, seed=0)
    with compilations() as compiled:
        long = poisson(2.5, 4000, paths=5, seed=0)
    assert not compiled
    assert_array_equal(long[1][long[1] <= 12], short[1])
    t = [0, short[1][0], 5, 12]
    assert_array_equal(short.count(t), long.count(t)[:2])
    assert_array_equal(short.count(t)[1, :2], [0, 1])


@pytest.mark.parametrize("bound", [None, 6, 20])
def test_a_varying_rate(bound):
    events = poisson(rising(2.0), 3, bound=bound, paths=10_000, seed=0)
    assert_counts_fit(events.counts, stats.poisson(9))
    assert_draws_fit(events.times[events.times < np.inf], stats.powerlaw(2, 0, 3))
    assert np.all(events.times[:, 1:] >= events.times[:, :-1])


@pytest.mark.slow
def test_a_peak_between_the_grid_points_raises_the_bound():
    def rate(t):
        return 1 + 3.0 * (jnp.abs(t - 0.50003) < 2e-5)

    events = poisson(lambda t: 2e5 * rate(t), 1, paths=5, seed=0)
    inside = np.diff(events.count([0.50001, 0.50005])).sum()
    assert abs(inside - 160) < 4 * 160**0.5


def test_renewal_process():
    # Every second event of a Poisson process.
    counts = renewal(dist.Gamma(2, 3), 10, paths=10_000, seed=0).counts
    k = np.arange(60)
    mass = stats.poisson.pmf(2 * k, 30) + stats.poisson.pmf(2 * k + 1, 30)
    assert_counts_fit(counts, stats.rv_discrete(values=(k, mass)))


@pytest.mark.slow
def test_whole_gaps():
    events = renewal(dist.Poisson(0.1), 20, paths=5000, seed=0)
    assert events.times.max(where=events.times < np.inf, initial=0) == 20
    assert_mean(events.counts, stats.poisson.cdf(20, 0.1 * np.arange(1, 2000)).sum())
    with pytest.raises(ValueError, match="gaps were 0, so time never passes"):
        renewal(dist.Poisson(0), 1)


def test_random_walks():
    walks = random_walk(21, init=3, paths=10_000, seed=0)
    assert walks.values.shape == (10_000, 22) and walks.values.dtype == np.int64
    assert np.all(walks[:, 0] == 3) and np.all(np.abs(np.diff(walks.values)) == 1)
    assert_counts_fit((walks[:, -1] + 18) // 2, stats.binom(21, 0.5))
    plane = random_walk(16, dist.Normal(0.5, 2), init=[0, 10], paths=10_000, seed=0)[:, -1]
    assert_draws_fit(plane.sum(1), stats.norm(26, 128**0.5))
    assert random_walk(0, init=1.5).values.tolist() == [[1.5]]


def test_the_three_state_chain():
    assert_allclose(CHAIN.stationary, [0.4, 0.4, 0.2], rtol=1e-15)
    assert (CHAIN.classes, CHAIN.irreducible, CHAIN.period) == ([[0, 1, 2]], True, 1)
    assert not CHAIN.detailed_balance()
    for n in (0, 1, 6):
        assert_allclose(CHAIN.n_step(n), np.linalg.matrix_power(MATRIX, n))
    assert_allclose(WEATHER.n_step(2, init="fog"), MATRIX[0])
    assert_allclose(CHAIN.n_step(1, init=[0, 0.5, 0.5]), MATRIX[1:].mean(0))
    thirds = MarkovChain([[1 / 3, 2 / 3], [0.1, 0.9]])
    assert_allclose(thirds.n_step(10**30), [thirds.stationary] * 2)


def test_classes_and_periods():
    assert (RUIN.classes, RUIN.recurrent_classes) == ([[0], [1, 2], [3]], [[0], [3]])
    assert RUIN.periods == [1, 2, 1] and not RUIN.irreducible
    assert_array_equal(RUIN.stationary_distributions, np.eye(4)[[0, 3]])
    # Loops of 6 and 9 steps through state 0, and a state 14 that is only ever left.
    moves = np.eye(15, k=1)
    moves[[5, 13]] = np.eye(15)[0]
    moves[0, [1, 6]], moves[14, 0] = 0.5, 1
    loops = MarkovChain(moves)
    assert (loops.period, loops.periods) == (3, [3, 0])
    assert_allclose(loops.stationary, np.r_[2, np.ones(13), 0] / 15)


def test_tiny_stationary_probabilities_keep_their_digits():
    up, down = np.eye(40, k=1) * 1e-6, np.eye(40, k=-1) * 0.1
    chain = MarkovChain(up + down + np.diag(1 - (up + down).sum(1)))
    assert_allclose(chain.stationary, 1e-5 ** np.arange(40) * (1 - 1e-5), rtol=1e-12)
    assert chain.detailed_balance() and not chain.detailed_balance(np.full(40, 1 / 40))


def test_a_frame_gives_its_labels():
    frame = pd.DataFrame(MATRIX, WEATHER.states, WEATHER.states).iloc[::-1]
    assert repr(MarkovChain(frame)) == repr(WEATHER)


def test_simulated_chains():
    paths = CHAIN.simulate(6, paths=20_000, seed=0).values
    assert_mean(paths[:, 0, None] == np.arange(3), CHAIN.stationary)
    pairs = 3 * paths[:, 2] + paths[:, 5]
    assert_mean(
        pairs[:, None] == np.arange(9), (CHAIN.stationary[:, None] * CHAIN.n_step(3)).ravel()
    )
    long = CHAIN.simulate(100_000, paths=2, seed=0).values
    assert_array_equal(long[:, :7], paths[:2])
    for state in range(3):
        assert_mean(long[0, 1:][long[0, :-1] == state, None] == np.arange(3), MATRIX[state])
    assert WEATHER.simulate(1, init="fog").values.tolist() == [["fog", "sun"]]


@pytest.mark.slow
def test_single_precision():
    with ppl.options(precision="float32"):
        assert_counts_fit(poisson(rising(2.0), 3, paths=5000, seed=0).counts, stats.poisson(9))
        assert_mean(RUIN.simulate(99, init=1, paths=5000, seed=0)[:, -1], 1)


def test_printing_and_saving(tmp_path):
    for result, text in [
        (poisson(2, 5, paths=3, seed=0), "Poisson process of rate 2: 3 paths from time 0 to 5"),
        (random_walk(4, seed=0), "Random walk: 1 path of 4 steps"),
        (WEATHER.simulate(9, paths=2, seed=0), "share of time in rain"),
    ]:
        result.save(tmp_path / "paths.npz")
        again = load(tmp_path / "paths.npz")
        assert text in repr(result) and repr(again) == repr(result)
        assert_array_equal(again[0], result[0])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: MarkovChain([[1, 0], [0.4, 0.5]]), r"Row 1 of matrix sums to 0.9, not 1: \[0.4,"),
        (lambda: MarkovChain(MATRIX.T, "abc"), r"Row 0 .*from state 'a'.*pass its transpose"),
        (lambda: MarkovChain([[1, 0], [1.5, -0.5]]), "Row 1 of matrix has a negative or missing"),
        (lambda: MarkovChain([[np.nan, 1], [1, 0]]), "Row 0 of matrix has a negative or missing"),
        (lambda: MarkovChain([[0.5, 0.5]]), r"must be square.*\(1, 2\)"),
        (lambda: MarkovChain(MATRIX, [1, 1, 2]), "3 different labels"),
        (lambda: RUIN.stationary, r"2 recurrent classes.*Use stationary_distributions"),
        (lambda: RUIN.simulate(5), "Use init="),
        (lambda: WEATHER.simulate(5, init="sunny"), "Did you mean 'sun'"),
        (lambda: CHAIN.n_step(2, init=[1, 1, 0]), "init sums to 2"),
        (lambda: CHAIN.n_step(2, init=[1, 0]), "each of the 3 states"),
        (lambda: CHAIN.n_step(-1), "n must be a whole number of at least 0"),
        (lambda: poisson(-1, 5), "rate must be at least 0, got -1"),
        (lambda: poisson([1, 2], 5), "rate must be a finite number"),
        (lambda: poisson(1, np.inf), "end must be a finite number above 0"),
        (lambda: poisson(1, 5, bound=2), "bound is for a rate that is a function"),
        (lambda: poisson(1e15, 5), "events would take"),
        (lambda: poisson(rising(2.0), 3, bound=5), "bound 5 is wrong: rate is 6 at time 3"),
        (lambda: poisson(rising(2.0, -1.0), 3), "at least 0, but is -1 at time 0"),
        (lambda: poisson(lambda t: t * np.ones(2), 3), "one number for one time"),
        (lambda: poisson(1, 5).count(6), "t must lie from 0 to end=5, got 6"),
        (lambda: renewal(dist.Normal(5), 3), "one waiting time.*Truncated"),
        (lambda: renewal(2, 3), "gap must be a distribution"),
        (lambda: random_walk(5, dist.Normal([0, 0]), init=[1, 2, 3]), r"init has shape \(3,\)"),
        (lambda: random_walk(10**13), "steps would take"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_error_messages(action, message):
    with pytest.raises(ValueError, match=message):
        action()
