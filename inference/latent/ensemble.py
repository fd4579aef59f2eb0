"""Draws of the latents that follow the parameters about, and what can be estimated from them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppl.execution.compiling import call, compiled, native_call
from ppl.execution.loops import pytree, zeros
from ppl.execution.options import float_dtype, int_dtype
from ppl.modeling.target import Params
from ppl.variates import stream

from ..mcmc.kernels.contract import Clock, Stats
from ..mcmc.kernels.windows import window_ends
from ..optimize.ascent import Peak
from ..optimize.surface import each, style_for
from .complete import Complete
from .copies import Held, Sweeper, raise_faults
from .newton import newton

SWEEPS, TUNING = 5, 300  # between M steps; and in all, before the kernels are frozen
MOST_STAGES = 100


@pytree
class Average:
    """The complete-data log-density of a vector, averaged over draws of the latents."""

    complete: Complete
    draws: Params

    @property
    def footprint(self) -> int:
        return len(jax.tree.leaves(self.draws)[0]) * self.complete.target.program.footprint

    def one(self, vector: Array, latents: Params) -> Array:
        params = self.complete.constrain(vector)
        return self.complete.hidden(params | latents) + self.complete.rest(params)

    def each(self, vector: Array) -> Array:
        return jax.vmap(self.one, (None, 0))(vector, self.draws)

    def __call__(self, vector: Array) -> Array:
        return self.each(vector).mean()


def _sweep(
    complete: Complete, sweeper: Sweeper, copies: Held, vector: Array, words: Array, bounds: Array
) -> tuple[Held, Stats]:
    def run(fixed: Any, copies: Held) -> tuple[Held, Stats]:
        complete, sweeper, vector, words, bounds = fixed
        part = complete.target.given(complete.constrain(vector), complete.latent)
        key = stream.as_key(words)

        @jax.jit
        def step(t: Array, copies: Held) -> tuple[Held, Stats]:
            clock = Clock(t + 1, jnp.asarray(TUNING))
            copies, trouble = sweeper.step_each(part, stream.child(key, t), copies, clock)
            retune = jax.vmap(lambda held: sweeper.retune(held, clock))
            due = jnp.any(window_ends(TUNING) == clock.step)
            return lax.cond(due, retune, lambda x: x, copies), trouble

        def add(t: Array, carry: tuple[Held, Stats]) -> tuple[Held, Stats]:
            copies, trouble = step(t, carry[0])
            return copies, jax.tree.map(jnp.add, carry[1], trouble)

        blank = zeros(step.eval_shape(bounds[0], copies)[1])
        return lax.fori_loop(bounds[0], bounds[1], add, (copies, blank))

    return native_call(run, (complete, sweeper, vector, words, bounds), copies)


def _derivatives(average: Average, vector: Array, basis: Array) -> tuple[Array, Array]:
    """Each draw's score and the mean curvature, along the columns of `basis`."""
    scores = jax.vmap(jax.grad(average.one), (None, 0))
    found, change = jax.linearize(lambda v: scores(v, average.draws), vector)
    return found @ basis, -each(
        lambda v: change(v).mean(axis=0), basis.T, average.footprint
    ) @ basis


class Ensemble:
    """Independent chains of the latents, given the parameters at `vector`."""

    def __init__(
        self, complete: Complete, sweeper: Sweeper, copies: Held, vector: Any, words: Any
    ) -> None:
        self.complete, self.sweeper, self.copies, self.vector = complete, sweeper, copies, vector
        self._words, self._sweeps, self.nans = words, 0, 0
        self._style = style_for(self.average.footprint)

    @property
    def average(self) -> Average:
        return Average(self.complete, self.copies.values)

    def move(self, vector: Any, sweeps: int = SWEEPS) -> None:
        """Set the parameters, and draw the latents again."""
        self.vector = np.asarray(vector, float_dtype())
        for done in range(0, sweeps, 2 * SWEEPS):  # in short calls, for Ctrl-C
            bounds = self._sweeps + np.array([done, min(done + 2 * SWEEPS, sweeps)], int_dtype())
            arguments = self.complete, self.sweeper, self.copies, self.vector, self._words, bounds
            self.copies, trouble = compiled(_sweep, *arguments, style=self._style)(*arguments)
            self.nans += raise_faults(jax.device_get(trouble))
        self._sweeps += sweeps

    def maximise(self) -> Peak:
        return call(newton, self.average, self.vector, style=self._style)

    def heights(self, vector: Any) -> np.ndarray:
        return call(Average.each, self.average, np.asarray(vector, float_dtype())).astype(float)

    def rise(self, vector: Any) -> np.ndarray:
        """Each draw's change of log-density between here and `vector`."""
        return self.heights(vector) - self.heights(self.vector)

    def walk(self, vector: Any) -> np.ndarray:
        """Move to `vector` in stages. Each chain estimates how much the log-likelihood rose.

        Its slope is the mean slope of the complete-data log-density (Fisher's identity), which is
        integrated by the trapezoid rule, with stages short enough for the draws to keep up.
        """
        spread = np.nan_to_num(self.rise(vector).std(), nan=MOST_STAGES)
        stages = max(1, math.ceil(min(4 * spread, MOST_STAGES)))
        total: Any = 0.0
        for stage in np.linspace(self.vector, vector, stages + 1)[1:]:
            before, ahead = self.vector, self.rise(stage)
            self.move(stage, 4 * SWEEPS)
            total += (ahead - self.rise(before)) / 2
        return total

    def information(self, basis: np.ndarray, rounds: int) -> tuple[Any, Any, Params]:
        """The complete information and the part of it that is missing; and the latents' means.

        The observed information is their difference (Louis 1982).
        """
        scores, curvatures, means = [], [], dict.fromkeys(self.complete.latent, 0.0)
        for _ in range(rounds):
            self.move(self.vector, 2 * SWEEPS)
            score, curvature = call(_derivatives, self.average, self.vector, basis)
            scores.append(score)
            curvatures.append(curvature)
            for name, draws in self.copies.values.items():
                means[name] += np.mean(np.asarray(draws), axis=0) / rounds
        missing = np.atleast_2d(np.cov(np.concatenate(scores), rowvar=False))
        return np.mean(curvatures, axis=0, dtype=float), missing, means
