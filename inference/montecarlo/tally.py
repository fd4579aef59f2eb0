"""Run an integrand over ever more units of a design, keeping only their moments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.execution.compiling import call
from ppl.execution.executor import replicate
from ppl.execution.loops import pytree, static
from ppl.execution.options import int_dtype
from ppl.execution.program import Program
from ppl.execution.progress import Progress
from ppl.variates import stream

from .batching import across, in_turn
from .designs import Design, directions
from .integrand import Integrand
from .moments import Moments, merge, summarise

BATCH_BYTES, BATCH_BLOCKS = 2**21, 8192  # of moments held before they are merged


@pytree
class _Batch:
    """Item i is block i // lanes of lane i % lanes, counted from unit `first` and cut at `stop`."""

    program: Program
    design: Design
    words: Any
    counts: Any  # lanes, first and stop
    controls: int = static()


def _evaluate(batch: _Batch, i: Array) -> tuple[dict[str, Any], Array]:
    """The program's outputs, shaped (copies, mirrors, ..., units), and which units count."""
    design, (lanes, first, stop) = batch.design, batch.counts
    key = stream.child(stream.as_key(batch.words), i % lanes)
    first += i // lanes * design.length
    units = first + jnp.arange(design.length)
    if design.sides != (1, 1):
        return across(jax.vmap(jax.vmap(batch.program)), design.uniforms(key, first)), units < stop
    if design.size:
        found = across(batch.program, design.uniforms(key, first)[0, 0])
    else:
        found = across(lambda unit: batch.program(stream.child(key, unit)), units)
    return jax.tree.map(lambda x: x[None, None], found), units < stop


def _summarise(batch: _Batch, i: Array) -> Moments:
    def block(i: Array) -> Moments:
        found, valid = _evaluate(batch, i)
        return summarise(found["values"], found["ratio"][:, :, None], valid, batch.controls)

    return in_turn(block, i)


class Tally:
    """The `moments` of each lane's first `units`."""

    def __init__(self, integrand: Integrand, design: Design, lanes: int, words: Any) -> None:
        self._integrand, self._design, self._lanes, self._words = integrand, design, lanes, words
        self.units = 0
        self.moments: Any = None

    @property
    def draws(self) -> int:
        return self.units * self._lanes * self._design.sides[0] * self._design.sides[1]

    def extend(self, stop: int, bar: Progress) -> None:
        design, lanes, program = self._design, self._lanes, self._integrand.program
        if design.sobol is not None:
            design = dataclasses.replace(
                design, sobol=directions(design.size, stop.bit_length() - 1)
            )
        controls = len(self._integrand.known)
        row = 8 * program.output["values"].size * (7 + 2 * controls)
        most = max(1, min(BATCH_BLOCKS, BATCH_BYTES // row) // lanes)
        size = program.footprint * design.length * design.sides[0] * design.sides[1]
        while self.units < stop:
            blocks = min(most, -(-(stop - self.units) // design.length))
            counts = np.array([lanes, self.units, stop], int_dtype())
            batch = _Batch(program, design, self._words, counts, controls)
            rows = replicate(
                _summarise,
                (batch,),
                blocks * lanes,
                item_bytes=size,
                label="blocks",
                progress=False,
                fuse=True,
            )
            if not (finite := np.isfinite(rows.mean).all(axis=1)).all():
                self._fail(batch, int(finite.argmin()))
            parts = [x.astype(float).reshape(blocks, lanes, *x.shape[1:]) for x in rows]
            if self.moments is not None:
                parts = [
                    np.concatenate([a[None], b]) for a, b in zip(self.moments, parts, strict=True)
                ]
            before, self.moments = self.draws, merge(Moments(*parts))
            self.units = min(stop, self.units + blocks * design.length)
            bar.add(self.draws - before)

    def _fail(self, batch: _Batch, i: int) -> None:
        found, valid = call(_evaluate, batch, np.asarray(i, int_dtype()))
        bad = ~np.isfinite(found["values"]).all(axis=2) & valid
        copy, mirror, unit = np.unravel_index(bad.argmax(), bad.shape)
        raise self._integrand.explain(jax.tree.map(lambda x: x[copy, mirror, ..., unit], found))
