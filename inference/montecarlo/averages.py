"""Weighted means of a function and their errors, from sums over blocks of draws."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.execution.executor import map_rows
from ppl.execution.program import Program

from ..diagnostics.pareto import fit_tails
from .batching import across, block_length, in_turn


class Sums(NamedTuple):
    """For blocks of draws, with t = weight * (f - centre) / scale. The last axis is that of f."""

    weight: Any
    weight_squared: Any
    centre: Any  # the weighted mean
    scale: Any  # keeps the squares from underflow
    cross: Any  # of t * weight
    square: Any  # of t * t


def block_sums(xp: Any, values: Any, weights: Any) -> Sums:
    """In NumPy or JAX, for values of shape (..., elements, draws) and weights of (..., draws)."""
    weights, tiny = weights[..., None, :], np.finfo(values.dtype).tiny
    total = weights.sum(-1)
    centre = (weights * values).sum(-1) / xp.maximum(total, tiny)
    terms = weights * (values - centre[..., None])
    scale = xp.maximum(xp.abs(terms).max(-1), tiny)
    terms = terms * (1 / scale)[..., None]
    squares = (weights * weights).sum(-1)
    return Sums(total, squares, centre, scale, (terms * weights).sum(-1), (terms * terms).sum(-1))


def _sum_block(program: Program, block: Any, _: Array) -> Any:
    def many(points: Any, weights: Array) -> Any:
        found = []
        points = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), points)
        for values in jax.tree.leaves(across(program, points)):
            # f may be undefined where the target has no mass.
            values = jnp.where(weights > 0, values.reshape(-1, len(weights)), 0)
            sizes = jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)).max(axis=0, initial=0)
            found.append((block_sums(jnp, values, weights), weights * sizes))
        return found

    return in_turn(many, *block)


def sum_blocks(program: Program, points: Any, weights: np.ndarray) -> list[tuple[Sums, np.ndarray]]:
    """For each array that `program` returns: its sums, and its size times each draw's weight."""
    count, length = len(weights), block_length(program.footprint)
    # Padding copies, so a long run pads only its last block. The padding has no weight.
    cut = count - count % length if count > 2**16 else 0

    def blocks(x: np.ndarray) -> np.ndarray:
        if short := -len(x) % length:
            x = np.concatenate([x, np.zeros((short, *x.shape[1:]), x.dtype)])
        return x.reshape(len(x) // length, length, *x.shape[1:])

    size, parts = program.footprint * length, []
    for low, high in ((0, cut), (cut, count)):
        if low < high:
            rows = jax.tree.map(lambda x, at=slice(low, high): blocks(x[at]), (points, weights))
            parts.append(map_rows(_sum_block, (program,), rows, item_bytes=size, label="blocks"))
    joined = jax.tree.map(lambda *x: np.concatenate(x, dtype=float), *parts)
    return [(sums, terms.ravel()[:count]) for sums, terms in joined]


def average(groups: list[Sums], count: int, self_normalized: bool) -> tuple[Any, Any]:
    """The mean and its standard error, where draw i of `count` is in group i % len(groups).

    Each group has a fixed share of the draws, so only the variance within them counts.
    """
    total = sum(s.weight.sum() for s in groups) if self_normalized else count
    mean = sum((s.weight * s.centre).sum(axis=0) for s in groups) / total
    gaps = [s.centre - mean * self_normalized for s in groups]
    sizes = [
        s.scale + abs(gap) * s.weight_squared**0.5 for s, gap in zip(groups, gaps, strict=True)
    ]
    unit, variance = np.concatenate(sizes).max(axis=0), 0.0
    for g, (s, gap) in enumerate(zip(groups, gaps, strict=True)):
        n, scale = len(range(g, count, len(groups))), s.scale / unit
        gap = np.where(s.weight > 0, gap, 0) / unit
        squares = scale**2 * s.square + 2 * gap * scale * s.cross + gap * (gap * s.weight_squared)
        spread = squares.sum(axis=0) - (gap * s.weight).sum(axis=0) ** 2 / n
        variance += np.maximum(spread, 0) * n / (n - 1)
    return mean, unit * np.sqrt(variance) / total


def tail_shape(weights: np.ndarray) -> float:
    """`pareto_k` of the weights' logs. Of very many, only the largest are searched."""
    count, large = len(weights), weights
    if count > 2**17:
        needed = 5 * math.ceil(3 * math.sqrt(count))  # `fit_tails` takes at most a fifth
        large = weights[weights > np.quantile(weights[::61], 1 - 1.5 * needed / count)]
        large = large if len(large) >= needed else weights
    with np.errstate(divide="ignore"):
        return float(fit_tails(np.log(large)[None], smooth=False, r_eff=len(large) / count)[0])
