import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import caesarean, compilations, quietly

import ppl
from ppl import dist
from ppl.execution import compiling, progress, workers
from ppl.inference import Gibbs, Metropolis, RandomWalk, bootstrap, importance, sample

DATA = np.random.default_rng(0).normal(size=(3, 30))
SHIFT = 0.0


def define():
    """What a notebook cell does each time it is run."""

    @ppl.model
    def model(m, y, sd):
        m.observe("y", dist.Normal(m.sample("mu", dist.Normal(0, 10)), sd), y)

    return model


def conditional(y, sd):
    return Gibbs({"mu": lambda p: dist.Normal(np.mean(y), sd / len(y) ** 0.5)})


RUNS = {
    "sample": lambda y, sd, n, seed: sample(define()(y, sd), draws=n, warmup=n, seed=seed),
    "metropolis": lambda y, sd, n, seed: sample(
        define()(y, sd), Metropolis(lambda p: dist.Normal(p["mu"], sd)), chains=n // 100, seed=seed
    ),
    "gibbs": lambda y, sd, n, seed: sample(define()(y, sd), conditional(y, sd), thin=n // 100),
    "importance": lambda y, sd, n, seed: importance(define()(y, sd), draws=n, seed=seed).expect(
        lambda p: p["mu"] * sd
    ),
    "bootstrap": lambda y, sd, n, seed: bootstrap(
        y, lambda x: x.mean() / sd, resamples=n, seed=seed
    ).interval(),
}


@pytest.mark.parametrize("name", RUNS)
def test_nothing_compiles_for_a_new_seed_new_data_more_draws_or_a_new_definition(name):
    compiling._cache.clear()
    with quietly():
        with compilations() as first:
            RUNS[name](DATA[0], 1.0, 200, 0)
        with compilations() as later:
            RUNS[name](DATA[1], 2.5, 700, 1)
            RUNS[name](list(DATA[2]), 0.5, 300, None)
    assert 1 <= len(first) <= 5
    assert later == []


def test_a_changed_global_is_seen(monkeypatch):
    def density(x):
        return -0.5 * (x - SHIFT) ** 2

    def statistic(x):
        return x.mean() + SHIFT

    for shift in (0.0, 50.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        fit = sample(density, RandomWalk(), init=0.0, draws=4000, seed=0)
        assert abs(fit["x"].mean() - shift) < 4 * fit.summary()["x"]["mcse"]
        assert bootstrap(DATA[0], statistic).estimate == pytest.approx(DATA[0].mean() + shift)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(compiling, "CAPACITY", 2)
    for size in range(1, 5):
        assert compiling.call(jnp.sum, np.ones(size, np.float32)) == size
    assert len(compiling._cache) == 2


def test_results_do_not_depend_on_chunks_threads_or_count(monkeypatch):
    def run(count):
        with quietly():
            fit = sample(caesarean(), RandomWalk(), warmup=200, draws=count, seed=3)
            proposal = dist.StudentT(3, 0, 1)
            draws = importance(dist.Normal(), proposal, draws=count, seed=3).draws
            replicates = bootstrap(DATA[0], jnp.max, resamples=count, seed=3).replicates
        return fit["beta"][:, :300], draws[:300], replicates[:300]

    usual = run(300)
    monkeypatch.setattr(workers, "cores", lambda: 3)
    monkeypatch.setattr(workers, "CALL_SECONDS", 0.0)
    with ppl.options(memory="6kB"):
        for ours, theirs in zip(run(501), usual, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def test_vectorised_chains_and_the_plain_loop_give_the_same_draws(monkeypatch):
    def draws(**settings):
        with quietly():
            return sample(caesarean(), RandomWalk(0.1), warmup=0, draws=200, seed=0, **settings)[
                "beta"
            ]

    usual = draws()
    np.testing.assert_allclose(draws(vectorize=True), usual, rtol=1e-12)
    monkeypatch.setattr(compiling, "_MARK_LOOPS", False)
    compiling._cache.clear()
    np.testing.assert_allclose(draws(), usual, rtol=1e-12)
    compiling._cache.clear()


def test_every_draw_is_kept_when_one_fills_the_buffer():
    with quietly():
        kernel, start = Metropolis(lambda key, x: x + 1), np.zeros(40_000)
        fit = sample(lambda x: 0 * x[0], kernel, init=start, chains=1, warmup=0, draws=6, seed=0)
    assert fit["x"][0, :, -1].tolist() == [1, 2, 3, 4, 5, 6]


def test_seeds():
    def replicates(seed):
        return bootstrap(DATA[0], jnp.mean, resamples=100, seed=seed).replicates

    fresh = bootstrap(DATA[0], jnp.mean, resamples=100)
    assert np.array_equal(replicates(fresh.seed), fresh.replicates)
    assert not np.array_equal(replicates(None), fresh.replicates)
    for same in (jax.random.key(7), jax.random.PRNGKey(7), np.int32(7)):
        assert np.array_equal(replicates(same), replicates(7))
    with pytest.raises(ValueError, match=r"seed must be.*1\.5"):
        replicates(1.5)


def test_precision_is_scoped_to_the_call_and_the_thread():
    def dtype():
        with quietly():
            return sample(lambda x: -(x**2), RandomWalk(), init=0.0, draws=10, seed=0)["x"].dtype

    found = []
    with ppl.options(precision="float32"):
        found.append(dtype())
        other = threading.Thread(target=lambda: found.append(dist.Normal().log_prob(0.0).dtype))
        other.start()
        other.join()
    assert [*found, dtype(), jnp.zeros(1).dtype] == [np.float32, np.float64, np.float64, np.float32]


@pytest.mark.parametrize(
    "settings", [{"precision": "half"}, {"memory": "lots"}, {"memory": -1}, {"devices": 99}]
)
def test_bad_options_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))), ppl.options(**settings):
        pass


def test_the_progress_bar_appears_only_on_long_work(capsys, monkeypatch):
    bootstrap(DATA[0], jnp.mean, seed=0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PATIENCE", -1.0)
    bootstrap(DATA[0], jnp.mean, seed=0, progress=False)
    assert capsys.readouterr().err == ""
    bootstrap(DATA[0], jnp.mean, seed=0)
    assert "resamples" in capsys.readouterr().err
