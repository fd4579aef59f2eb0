"""Hidden states that depend on their neighbours, along a chain or across a lattice."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import ppl
from ppl import dist

from .mixtures import record_sorted
from .priors import standard_deviation


@ppl.model
def hidden_markov(m: Any, y: Any, k: int) -> None:
    """Normal observations of a chain `z` on `k` states. Row i of `moves` leads from state i.

    The first state is uniform. States are exchangeable: read the recorded `sorted_*` quantities.
    """
    mu = m.sample("mu", dist.Normal(y.mean(), 2 * y.std()), shape=k)
    sigma = standard_deviation(m, "sigma", y.std() / (2 * k), k)
    moves = m.sample("moves", dist.Dirichlet(np.ones(k)), shape=k)
    z = m.param("z", ppl.integer(0, k - 1, len(y)))
    m.factor("chain", jnp.log(moves)[z[:-1], z[1:]])
    m.observe("y", dist.Normal(mu[z], sigma[z]), y)
    record_sorted(m, mu, mu=mu, sigma=sigma, stay=jnp.diagonal(moves))


def lattice(m: Any, shape: Any, coupling: Any) -> Any:
    up = m.param("up", ppl.integer(0, 1, shape))
    spin = 2.0 * up - 1
    pairs = (spin[1:] * spin[:-1]).sum() + (spin[:, 1:] * spin[:, :-1]).sum()
    m.factor("coupling", coupling * m.record("pairs", pairs))
    m.record("magnetisation", spin.mean())
    return up


@ppl.model
def ising(m: Any, rows: int, columns: int, coupling: Any) -> None:
    """Spins 2 * `up` - 1 with free edges, weighted by exp(coupling * neighbours' products)."""
    lattice(m, (rows, columns), coupling)


@ppl.model
def denoising(m: Any, image: Any, coupling: Any = 0.8, flip: Any = 0.1) -> None:
    """A 0/1 image is `up`, under an Ising prior, with each pixel flipped with chance `flip`."""
    up = lattice(m, image.shape, coupling)
    m.observe("image", dist.Bernoulli(jnp.where(up == 1, 1 - flip, flip)), image)
