"""Raftery and Lewis's estimate of how long a run must be to pin down a quantile.

Whether each draw is below the quantile is a sequence of 0s and 1s. Thinned enough, it is close to
a Markov chain with two states, whose rate of convergence and variance are known exactly.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppl.errors import check_level

from .blocks import Array, as_draws, check_fraction, per_quantity, pooled
from .precision import ESS_DRAWS
from .ranks import below_quantile

# How close to their limits the two states' probabilities must be at the end of warm-up.
_SETTLED = 0.001


def raftery_lewis(
    draws: ArrayLike, *, prob: float = 0.025, accuracy: float = 0.005, level: float = 0.95
) -> dict[str, Any]:
    """The run that puts the `prob` quantile within `accuracy`, in probability, at this `level`.

    The dict holds, for each quantity: "warmup", for each chain; "draws", to keep over all chains;
    "thin", the spacing at which the draws were modelled; and "dependence", the ratio of warm-up
    plus draws to the number of independent draws that would do. They are NaN if the pilot run in
    `draws` is shorter than that number.
    """
    prob, accuracy = check_fraction("prob", prob), check_fraction("accuracy", accuracy)
    precision = (NormalDist().inv_cdf((1 + check_level(level)) / 2) / accuracy) ** 2
    independent = math.ceil(prob * (1 - prob) * precision)
    array = as_draws(draws)

    def plan(block: Array) -> Array:
        thin, up, down = _two_state_fit(below_quantile(block, np.sort(pooled(block)), prob))
        rate = up + down
        steps = np.log(_SETTLED * rate / np.maximum(up, down)) / np.log(np.abs(1 - rate))
        warmup = thin * np.maximum(np.ceil(steps), 1)
        kept = thin * np.ceil(precision * up * down * (2 - rate) / rate**3)
        figures = np.stack([warmup, kept, thin, (warmup + kept) / independent])
        return np.where((up > 0) & (down > 0) & (rate < 2), figures, np.nan)

    least = max(math.ceil(independent / len(array)), ESS_DRAWS)
    figures = per_quantity(plan, array, least, (4,))
    return dict(zip(("warmup", "draws", "thin", "dependence"), figures, strict=True))


def _two_state_fit(states: Array) -> Array:
    """The least thinning at which BIC prefers order 1 to order 2, and the chances of switching."""
    fit = np.full((3, len(states)), np.nan)
    active = np.arange(len(states))
    for thin in range(1, states.shape[2] // ESS_DRAWS + 1):
        thinned = states[active, :, ::thin]
        triples = _pattern_counts(thinned, 3)
        expected = triples.sum(1, keepdims=True) * triples.sum(3, keepdims=True)
        expected = expected / triples.sum((1, 3), keepdims=True)
        deviance = 2 * np.nansum(triples * np.log(triples / expected), axis=(1, 2, 3))
        done = deviance < 2 * np.log(triples[0].sum())
        pairs = _pattern_counts(thinned[done], 2)
        chances = pairs / pairs.sum(axis=2, keepdims=True)
        fit[:, active[done]] = np.full(len(pairs), thin), chances[:, 0, 1], chances[:, 1, 0]
        if not (active := active[~done]).size:
            break
    return fit


def _pattern_counts(states: Array, width: int) -> Array:
    """How often each run of `width` states occurs, over all chains: (quantities, 2, 2, ...)."""
    count, _, length = states.shape
    codes = np.arange(count)[:, None, None]
    for start in range(width):
        codes = 2 * codes + states[..., start : length - width + start + 1]
    return np.bincount(codes.ravel(), minlength=count << width).reshape(count, *(2,) * width)
