"""Supports, and the maps from unconstrained arrays onto them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ppl
from ppl import ModelError
from ppl.supports import Counts

INF = np.inf


def whole(x):
    return x


def triangle(offset):
    return lambda x: x[(..., *np.tril_indices(x.shape[-1], offset))]


# Each support, and the coordinates with respect to which its densities are taken.
CONTINUOUS = {
    "real": (ppl.real(2), whole),
    "positive": (ppl.positive((2, 2)), whole),
    "interval": (ppl.interval(-1, [2, 5]), whole),
    "upper bound": (ppl.interval(None, 3), whole),
    "ragged": (ppl.interval([0, -INF, 1, -INF], [INF, 2, 4, INF], (2, 4)), whole),
    "simplex": (ppl.simplex(4), lambda x: x[..., :-1]),
    "simplices": (ppl.simplex(2, 3), lambda x: x[..., :-1]),
    "ordered": (ppl.ordered(3, 2), whole),
    "positive ordered": (ppl.positive_ordered(3), whole),
    "correlations": (ppl.correlation_cholesky(4, 2), triangle(-1)),
    "covariances": (ppl.covariance(3, 2), triangle(0)),
    "variance": (ppl.covariance(1), triangle(0)),
}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(("support", "coordinates"), CONTINUOUS.values(), ids=CONTINUOUS)
def test_jacobian_and_round_trip(support, coordinates):
    @jax.jit
    def measure(u):
        x, log_det = support.constrain(u)
        jacobian = jax.jacrev(lambda u: coordinates(support.constrain(u)[0]))(u)
        return x, log_det, jacobian, support.unconstrain(x), support.contains(x)

    noise = np.random.default_rng(0).normal(size=support.free_shape)
    for u in (0 * noise, noise, -2 * noise):
        x, log_det, jacobian, back, inside = jax.device_get(measure(np.asarray(u)))
        assert x.shape == support.shape and inside.shape == support.batch_shape
        assert inside.all() and np.all(support.contains(x))
        assert_allclose(log_det, np.linalg.slogdet(jacobian.reshape(u.size, -1))[1], atol=1e-9)
        assert_allclose(back, u, atol=1e-9)


@pytest.mark.parametrize("support", [ppl.simplex(1), ppl.correlation_cholesky(1)], ids=repr)
def test_a_single_point(support):
    x, log_det = jax.jit(support.constrain)(jnp.zeros(support.free_shape))
    assert (x.item(), log_det) == (1, 0)


def test_extreme_coordinates_stay_within_the_bounds():
    support = ppl.interval(0.1, 0.3, 4)
    u = jnp.array([-800.0, -40, 40, 800])
    x, log_det = jax.jit(support.constrain)(u)
    assert support.contains(x).all() and np.isfinite(log_det)
    assert_allclose(jax.jit(jax.grad(lambda u: support.constrain(u)[1]))(u), [1, 1, -1, -1])


def test_traced_bounds():
    constrain = jax.jit(lambda high: ppl.interval(1, high).constrain(jnp.zeros(())))
    assert_allclose(constrain(5.0), (3, 0), atol=1e-15)
    assert constrain(0.0)[1] == -INF


@pytest.mark.parametrize(
    ("support", "inside", "outside"),
    [
        (ppl.positive(), [0, 1], [-1e-300, INF, np.nan]),
        (ppl.integer(1, 3), [1, 3], [0, 2.5, 4, np.nan]),
        (ppl.simplex(2), [[0, 1]], [[0.5, 0.6], [-1, 2], [np.nan, 1]]),
        (ppl.ordered(2), [[-1, 1]], [[1, -1], [0, INF]]),
        (ppl.positive_ordered(2), [[1, 2]], [[-1, 1]]),
        (
            ppl.covariance(2),
            [np.diag([1e-9, 1e9])],
            [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], -np.eye(2)],
        ),
        (ppl.correlation_cholesky(2), [np.eye(2)], [[[0.6, 0.8], [0, 1]], 2 * np.eye(2)]),
        (Counts((2,), 3), [[1, 2]], [[1, 1], [-1, 4], [1.5, 1.5]]),
    ],
)
def test_contains(support, inside, outside):
    x, expected = np.array([*inside, *outside]), [True] * len(inside) + [False] * len(outside)
    assert_array_equal(support.contains(x), expected)
    assert_array_equal(jax.jit(support.contains)(x), expected)


def test_discrete_supports_round():
    constrain = jax.jit(ppl.integer(1, 3, 2).constrain)
    x, log_det = constrain(jnp.array([0.6, 3.4]))
    assert (x.dtype, x.tolist(), log_det) == (np.int64, [1, 3], 0)
    assert constrain(jnp.array([0.4, 2.0]))[1] == -INF
    constrain = jax.jit(Counts((3,), 5).constrain)
    assert constrain(jnp.array([1.2, 2.9]))[0].tolist() == [1, 3, 1]
    assert constrain(jnp.array([3.0, 3.0]))[1] == -INF


def test_expand_keeps_the_event_axes():
    support = ppl.covariance(3, 2).expand((5, 2))
    assert (support.shape, support.free_shape) == ((5, 2, 3, 3), (5, 2, 6))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ppl.interval(1, 1), "low must be below high, got 1 and 1"),
        (lambda: ppl.interval(np.nan, 1), "low must be a number, got nan"),
        (lambda: ppl.interval([0, 0], 1, 3), "the shape and the bounds do not match"),
        (lambda: ppl.integer(0.5, 2), "whole numbers, got 0.5"),
        (lambda: ppl.real(2.5), "shape must be a whole number"),
        (lambda: ppl.simplex(0), "k must be a whole number of at least 1, got 0"),
    ],
)
def test_errors(action, message):
    with pytest.raises(ModelError, match=message):
        action()
