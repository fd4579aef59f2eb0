"""Chains with known properties, and ArviZ's figures under either of its two interfaces."""

import warnings

import numpy as np
from scipy.signal import lfilter

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

OLD_ARVIZ = arviz.__version__.startswith("0.")


def ar1(phi, shape, seed=0):
    """Stationary AR(1) chains along axis 1, with standard normal margins."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=1)


def metropolis(shape, seed=0):
    """Random-walk chains on a standard normal, whose rejections make tied draws."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=shape)
    for t in range(1, shape[1]):
        here = draws[:, t - 1]
        there = here + 2.4 * draws[:, t]
        draws[:, t] = np.where(
            rng.exponential(size=here.shape) > (there**2 - here**2) / 2, there, here
        )
    return draws


def arviz_figure(name, draws, method, **options):
    if method == "tail":
        options["prob"] = (0.05, 0.95)
    return float(np.squeeze(getattr(arviz, name)(draws.astype(float), method=method, **options)))


def arviz_data(log_likelihood):
    groups = {"posterior": {"x": log_likelihood[..., 0]}, "log_likelihood": {"y": log_likelihood}}
    return arviz.from_dict(**groups) if OLD_ARVIZ else arviz.from_dict(groups)
