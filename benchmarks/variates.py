"""A million variates, as users ask for them, against `jax.random` and NumPy or SciPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .harness import OURS, Case

N = 10**6
Job = Callable[[int], Any]
RATES = np.random.default_rng(0).uniform(0.5, 30, N)
WEIGHTS = RATES[:1000] / RATES[:1000].sum()
ALPHA = np.array([0.5, 1, 2, 4, 8])


def ours(make: Callable[[Any], Any], shape: Any) -> Job:
    from ppl import dist

    return lambda seed: make(dist).sample(seed, shape)


def with_jax(draw: Callable[..., Any]) -> Job:
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(lambda seed, rates: draw(jax.random, jax.random.key(seed), rates))
    return lambda seed: np.asarray(compiled(seed, RATES))


def with_numpy(draw: Callable[[Any], Any]) -> Job:
    return lambda seed: draw(np.random.default_rng(seed))


def truncnorm() -> Job:
    from scipy import stats

    return with_numpy(lambda g: stats.truncnorm.rvs(1, np.inf, size=N, random_state=g))


def score(draws: Any) -> dict[str, Any]:
    x = np.asarray(draws, float).reshape(len(draws), -1)[:, 0]
    return {"answer": [x.mean()], "error": [x.std() / len(x) ** 0.5]}


def case(make: Any, by_jax: Any, by_numpy: Any, shape: Any = N) -> Case:
    host = {"NumPy": partial(with_numpy, by_numpy)} if by_numpy else {"SciPy": truncnorm}
    return Case(
        {OURS: partial(ours, make, shape), "jax.random": partial(with_jax, by_jax), **host}, score
    )


def keyed(library: str, looped: bool) -> Job:
    """One gamma for each key: under `vmap`, or in a chain where each depends on the last."""
    import jax

    from ppl import dist

    jax.config.update("jax_enable_x64", True)

    def draw(key: Any, a: Any) -> Any:
        return dist.Gamma(a).sample(key) if library == OURS else jax.random.gamma(key, a)

    @jax.jit
    def run(seed: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), N // 10 if looped else N)
        if looped:
            return jax.lax.scan(lambda x, key: (draw(key, 2 + x / 100),) * 2, 1.0, keys)[1]
        return jax.vmap(draw, (0, None))(keys, 2.5)

    return lambda seed: np.asarray(run(seed))


def by_keys(looped: bool) -> Case:
    return Case({who: partial(keyed, who, looped) for who in (OURS, "jax.random")}, score)


CASES = {
    "gamma": case(
        lambda d: d.Gamma(2.5),
        lambda r, k, _: r.gamma(k, 2.5, (N,)),
        lambda g: g.gamma(2.5, size=N),
    ),
    "beta": case(
        lambda d: d.Beta(2.7, 6.3),
        lambda r, k, _: r.beta(k, 2.7, 6.3, (N,)),
        lambda g: g.beta(2.7, 6.3, N),
    ),
    "Dirichlet, 200,000 of 5": case(
        lambda d: d.Dirichlet(ALPHA),
        lambda r, k, _: r.dirichlet(k, ALPHA, (N // 5,)),
        lambda g: g.dirichlet(ALPHA, N // 5),
        N // 5,
    ),
    "t": case(
        lambda d: d.StudentT(5), lambda r, k, _: r.t(k, 5.0, (N,)), lambda g: g.standard_t(5, N)
    ),
    "Poisson, mean 40": case(
        lambda d: d.Poisson(40),
        lambda r, k, _: r.poisson(k, 40.0, (N,)),
        lambda g: g.poisson(40, N),
    ),
    "Poisson, a mean each": case(
        lambda d: d.Poisson(RATES),
        lambda r, k, rates: r.poisson(k, rates),
        lambda g: g.poisson(RATES),
        (),
    ),
    "binomial": case(
        lambda d: d.Binomial(100, 0.4),
        lambda r, k, _: r.binomial(k, 100.0, 0.4, (N,)),
        lambda g: g.binomial(100, 0.4, N),
    ),
    "normal above 1": case(
        lambda d: d.Truncated(d.Normal(), low=1),
        lambda r, k, _: r.truncated_normal(k, 1.0, np.inf, (N,)),
        None,
    ),
    # jax.random.categorical would need a table of draws by categories.
    "categorical, 1,000": case(
        lambda d: d.Categorical(WEIGHTS),
        lambda r, k, _: r.choice(k, len(WEIGHTS), (N,), p=WEIGHTS),
        lambda g: g.choice(len(WEIGHTS), N, p=WEIGHTS),
    ),
    "keys, gamma under vmap": by_keys(False),
    "keys, 100,000 gammas in a scan": by_keys(True),
}
