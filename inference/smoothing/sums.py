"""Kernels, and their sums over a sample: term by term, or through a fine lattice."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..diagnostics.blocks import Array
from .points import Points

BLOCK = 2**18  # terms worked out at once
MOST_CELLS = 2**22


class Kernel(NamedTuple):
    """A density of variance 1, which is negligible beyond `reach` and zero beyond `end`."""

    density: Callable[[Array], Array]
    reach: float
    end: float


def _compact(shape: Callable[[Array], Array], variance: float) -> Kernel:
    """From a density on (-1, 1), as a function of the distance from 0."""
    end = variance**-0.5

    def density(u: Array) -> Array:
        distance = np.abs(u) / end
        return np.where(distance < 1, shape(np.minimum(distance, 1)), 0) / end

    return Kernel(density, end, end)


def normal(u: Array) -> Array:
    return np.exp(np.minimum(np.abs(u), 40) ** 2 / -2) / math.sqrt(2 * math.pi)


KERNELS = {
    "gaussian": Kernel(normal, 8, 39),
    "epanechnikov": _compact(lambda u: 3 / 4 * (1 - u**2), 1 / 5),
    "biweight": _compact(lambda u: 15 / 16 * (1 - u**2) ** 2, 1 / 7),
    "triweight": _compact(lambda u: 35 / 32 * (1 - u**2) ** 3, 1 / 9),
    "triangular": _compact(lambda u: 1 - u, 1 / 6),
    "cosine": _compact(lambda u: math.pi / 4 * np.cos(math.pi / 2 * u), 1 - 8 / math.pi**2),
    "uniform": _compact(lambda u: 1 / 2, 1 / 3),
}


def at_points(points: Points, kernel: Kernel, widths: Array, x: Array, reach: float) -> Array:
    """The sum at each row of `x`, over the points within `reach` of it on the first axis."""
    first, masses, order = points.values[:, 0], points.masses(), np.argsort(x[:, 0])
    x, total, row = x[order], np.zeros(len(x)), 0
    starts = np.searchsorted(first, x[:, 0] - reach * widths[0])
    stops = np.searchsorted(first, x[:, 0] + reach * widths[0], "right")
    while row < len(x):
        # Neighbouring rows share a window, while that keeps the block small.
        spans = stops[row : row + 1024] - starts[row]
        count = max(1, int(np.searchsorted(spans * np.arange(1, len(spans) + 1), BLOCK // 8)))
        rows, stop = slice(row, row + count), stops[row + count - 1]
        for start in range(starts[row], stop, BLOCK):
            window = slice(start, min(start + BLOCK, stop))
            terms = masses[window]
            for own, theirs, width in zip(x[rows].T, points.values[window].T, widths, strict=True):
                terms = terms * kernel.density((own[:, None] - theirs) / width) / width
            total[order[rows]] += terms.sum(axis=1)
        row += count
    return total


def on_grid(points: Points, kernel: Kernel, widths: Array, axes: Sequence[Array]) -> Array:
    """The sum at each combination of evenly spaced `axes`.

    The data are never binned on the grid itself, which may be coarse, but on a lattice through
    it that is fine beside the bandwidth. Where that would cost more, every term is added.
    """
    fineness = 64 if len(axes) == 1 else 8
    spacings = np.array([(x[-1] - x[0]) / (len(x) - 1) for x in axes])
    strides = np.ceil(spacings * fineness / widths)
    steps = spacings / strides
    margins = np.ceil(kernel.reach * widths / steps)
    sizes = strides * [len(x) - 1 for x in axes] + 1 + 2 * margins
    few = len(points.values) * sum(map(len, axes)) <= BLOCK
    if few or np.log(sizes).sum() > math.log(MOST_CELLS):
        if len(axes) == 1:
            return at_points(points, kernel, widths, axes[0][:, None], kernel.reach)
        return _products(points, kernel, widths, axes)
    origins = np.array([x[0] for x in axes]) - margins * steps
    total = binned(points, origins, steps, tuple(map(int, sizes)))
    for width, step, margin, stride in zip(widths, steps, margins, strides, strict=True):
        taps = kernel.density(np.arange(-margin, margin + 1) * step / width)
        total = np.moveaxis(convolved(total, taps / taps.sum() / step)[:: int(stride)], 0, -1)
    return np.where(total > 1e-14 * total.max(), total, 0)  # the rest is the FFT's rounding


def _products(points: Points, kernel: Kernel, widths: Array, axes: Sequence[Array]) -> Array:
    """A product kernel needs its values on each axis only, and a product of matrices."""
    shape = [len(x) for x in axes]
    total = np.zeros((math.prod(shape[:-1]), shape[-1]))
    count = max(1, 4 * BLOCK // max(total.shape))
    for start in range(0, len(points.values), count):
        rows = slice(start, start + count)
        *leading, last = (
            kernel.density((x[:, None] - column) / width) / width
            for x, column, width in zip(axes, points.values[rows].T, widths, strict=True)
        )
        terms = points.masses()[None, rows]
        for factor in leading:
            terms = (terms[:, None] * factor).reshape(-1, last.shape[1])
        total += terms @ last.T
    return total.reshape(shape)


def binned(points: Points, origins: Array, steps: Array, shape: tuple[int, ...]) -> Array:
    """Share each point's mass among the corners of its cell. Points outside are left out."""
    places = points.values - origins
    places /= steps
    if len(shape) == 1:
        return _binned_in_order(places[:, 0], points.shares, shape[0])
    inside = ((places >= 0) & (places < np.subtract(shape, 1))).all(axis=1)
    parts, cells = np.modf(places[inside].T)
    flat, total = np.ravel_multi_index(tuple(cells.astype(int)), shape), np.zeros(math.prod(shape))
    for corner in itertools.product((0, 1), repeat=len(shape)):
        masses = points.masses()[inside]
        for part, upper in zip(parts, corner, strict=True):
            masses = masses * (part if upper else 1 - part)
        total += np.bincount(flat + np.ravel_multi_index(corner, shape), masses, len(total))
    return total.reshape(shape)


def _binned_in_order(places: Array, shares: Array | None, size: int) -> Array:
    """Each cell's points lie together, so its mass and first moment are sums over a run."""
    ends = np.searchsorted(places, np.arange(size, dtype=float))
    cells, total = np.flatnonzero(np.diff(ends)), np.zeros(size)
    if shares is None:
        masses = np.diff(ends)[cells] / len(places)
        moments = np.add.reduceat(places[: ends[-1]], ends[cells]) / len(places)
    else:
        masses, moments = (
            np.add.reduceat(x[: ends[-1]], ends[cells]) for x in (shares, shares * places)
        )
    upper = moments - cells * masses
    total[cells] = masses - upper
    total[cells + 1] += upper
    return total


def convolved(values: Array, taps: Array) -> Array:
    """Along the first axis, at the places where all the taps lie within `values`."""
    size = min(odd << (len(values) // odd).bit_length() for odd in (1, 3, 5))
    spectrum = np.fft.rfft(values.T, size) * np.fft.rfft(taps, size)
    return np.fft.irfft(spectrum, size).T[len(taps) - 1 : len(values)]
