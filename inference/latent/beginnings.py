"""Read `init` and `starts`, which every search here takes, and run a lane from each start."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ppl.errors import ModelError, check_count
from ppl.execution.compiling import devices, on_cpu
from ppl.execution.lanes import Lanes
from ppl.execution.loops import Loop
from ppl.execution.progress import Progress
from ppl.modeling.bare import as_model, as_params
from ppl.modeling.target import Params, Target

from ..optimize.attached import Attached
from ..optimize.surface import style_for


def listed(init: Any, starts: Any, runs: Any, default: int) -> list[Any]:
    """The point, or None, from which each run starts."""
    if starts is None:
        init = init._point() if isinstance(init, Attached) else init
        return [init] * check_count("runs", default if runs is None else runs)
    if init is not None:
        raise ValueError("Pass init (one start) or starts (a list of them), not both.")
    if isinstance(starts, Mapping | str) or not hasattr(starts, "__len__") or not len(starts):
        raise ValueError(f"starts must be a list with the start of each run, got {starts!r}.")
    if runs not in (None, len(starts)):
        raise ValueError(f"runs={runs!r}, but starts lists {len(starts)}. Leave runs out.")
    return list(starts)


def read_starts(
    target: Any, points: list[Any], integers: bool = False
) -> tuple[Target, list[Params]]:
    """The traced target, and the values that each start is given."""
    model = as_model(target, points[0], integers)
    traced = model._trace()
    if all(point is None for point in points):
        return traced, [{}] * len(points)
    if all(point is points[0] for point in points):
        return traced, [as_params(model, traced, points[0], "init")] * len(points)
    given = [as_params(model, traced, point, f"starts[{i}]") for i, point in enumerate(points)]
    if any(start.keys() != given[0].keys() for start in given):
        raise ModelError("Every one of the starts must give the same names.")
    return traced, given


def run_lanes(
    loop: Loop,
    carries: Sequence[Any],
    steps: range,
    footprint: int,
    bar: Progress,
    every: int = 1,
    alone: bool = False,
) -> tuple[list[Any], Any]:
    """The last carries, and the outputs of one step in `every`, of shape (lanes, steps, ...).

    On an accelerator the lanes share a `vmap`, unless they are to run `alone`.
    """
    count = len(carries)
    group = None if alone or on_cpu() else -(-count // len(devices()))
    lanes = Lanes([loop] * count, carries[0], group, style_for(footprint))
    rows = len(steps[::every])
    store = jax.tree.map(lambda x: np.empty((count, rows, *x.shape), x.dtype), lanes.output)

    def keep(lane: int, start: int, outputs: Any) -> None:
        row, skip = -((steps.start - start) // every), (steps.start - start) % every
        for array, output in zip(jax.tree.leaves(store), jax.tree.leaves(outputs), strict=True):
            kept = output[skip::every]
            array[lane, row : row + len(kept)] = kept

    return lanes.iterate(carries, steps.start, steps.stop, keep, bar), store


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
