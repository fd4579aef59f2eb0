"""Monte Carlo EM: each E step averages over draws of the latents, from the Gibbs kernels.

The iterates never stop moving, but settle into a stationary series about the maximum. The estimate
is the mean of its second half, and its Monte Carlo error is that of any such mean.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from ppl.errors import ModelError
from ppl.execution.compiling import call
from ppl.execution.executor import check_room
from ppl.execution.options import float_dtype, int_dtype
from ppl.execution.progress import Progress
from ppl.modeling.target import Params
from ppl.variates import stream

from ..diagnostics import ess, mcse
from ..optimize.ascent import Peak
from ..results import estimate
from ..starts import explain_failure
from .climbed import Climbed, Course
from .complete import Complete
from .copies import Sweeper, nan_problems, repeated, start_latents
from .ensemble import Ensemble
from .exact import SCATTER, named
from .newton import falls_away

WARMUP, FIRST_CHECK, LEAST_ESS = 100, 100, 50
SCORES, MOST_ROUNDS = 20_000, 200  # draws that go into the standard errors


def _start(complete: Complete, sweeper: Sweeper, given: Params, words: Array, number: Array) -> Any:
    key = stream.child(stream.as_key(words), number)
    params, held, works = start_latents(complete, sweeper, given, stream.child(key, 0))
    vector = complete.parameters.unconstrain(params)
    noise = stream.normal(stream.child(key, 1), vector.shape)
    return held, vector, noise, stream.key_words(stream.child(key, 2)), works


def _steady(series: np.ndarray) -> bool:
    moving = np.ptp(series, axis=0) > np.finfo(series.dtype).eps ** 0.75 * (1 + abs(series[-1]))
    enough = len(series) >= LEAST_ESS
    return enough and (not moving.any() or bool(np.all(ess(series[None, :, moving]) >= LEAST_ESS)))


def _second_half(vectors: np.ndarray) -> np.ndarray:
    return vectors[(len(vectors) + 1) // 2 :]


def _pooled(draws: Any) -> Any:
    """The means of rows of independent draws."""
    draws = np.array(draws)
    return estimate(draws.mean(axis=1), draws.std(axis=1, ddof=1) / math.sqrt(draws.shape[1]))


@dataclasses.dataclass(frozen=True)
class MonteCarlo:
    complete: Complete
    sweeper: Sweeper
    draws: int
    seed: Any
    steps: int
    progress: bool | None = None

    def begin(self, given: Params, number: int) -> Ensemble:
        complete, target = self.complete, self.complete.target
        check_room(self.draws * target.program.footprint, f"{self.draws:,} draws", "Use fewer.")
        words, place = np.asarray(stream.key_words(self.seed)), np.asarray(number, int_dtype())
        held, vector, noise, own_words, works = call(
            _start, complete, self.sweeper, given, words, place, style="brief"
        )
        if not works:
            explain_failure(target, given, words, hint="")
        ensemble = Ensemble(complete, self.sweeper, repeated(held, self.draws), vector, own_words)
        # Parameters far from the data would put every observation in one class.
        free = [name for name in complete.latent if name not in given]
        labels = sum(np.size(held.values[name]) for name in free if target.levels(name))
        fixed = named(complete.parameters, given)
        if not fixed.all() and (labels > 1 or not free):
            peak = ensemble.maximise()
            if peak.regular:
                shaken = peak.vector + SCATTER * labels**0.5 * peak.factor @ noise
                ensemble.vector = np.where(fixed, vector, shaken)
        return ensemble

    def climb(self, ensemble: Ensemble) -> np.ndarray:
        """The iterates, until their second half is steady. The ensemble ends at its mean."""
        vectors, check = [ensemble.vector], FIRST_CHECK
        ensemble.move(ensemble.vector, WARMUP)
        with Progress(self.steps, "Monte Carlo EM", self.progress) as bar:
            for step in range(1, self.steps + 1):
                if not np.isfinite((peak := ensemble.maximise()).height):
                    raise ModelError(
                        f"At step {step} of Monte Carlo EM, the log-density or its gradient is not "
                        "finite. There may be no maximum. Try another init, or add bounds."
                    )
                vectors.append(peak.vector)
                ensemble.move(peak.vector)
                bar.add(1)
                if step == check:
                    if _steady(_second_half(np.array(vectors))):
                        break
                    check += check // 2
        ensemble.move(_second_half(np.array(vectors)).mean(axis=0), WARMUP // 2)
        return np.array(vectors)

    def compare(self, ensemble: Ensemble, vectors: Any) -> tuple[int, Any]:
        """The best of some points, and their heights relative to it. The ensemble is at the first.

        Each is reached and left again. Draws that lag make the two estimates differ, which counts
        as error.
        """
        home, rows = ensemble.vector, [np.zeros(self.draws)]
        lags = np.zeros(len(vectors))
        for i in range(1, len(vectors)):
            copies = ensemble.copies
            out, back = ensemble.walk(vectors[i]), ensemble.walk(home)
            rows.append((out - back) / 2)
            lags[i], ensemble.copies = np.mean(out + back) / 2, copies
        best = int(np.nanargmax(np.mean(rows, axis=1)))
        heights = _pooled(rows - rows[best])
        lags = np.hypot(lags, lags[best]) * (np.arange(len(lags)) != best)
        return best, estimate(heights.value, np.hypot(heights.se, lags))

    def _path(self, ensemble: Ensemble, vectors: np.ndarray) -> Any:
        """Heights relative to the ensemble's place, by walking back. Near points are reweighted."""
        rows, level, here = [], np.zeros(self.draws), ensemble.heights(ensemble.vector)
        for vector in vectors[::-1]:
            rise = ensemble.heights(vector) - here
            if rise.std() < 0.5:
                weights = np.exp(rise - rise.mean())
                rows.append(level + rise.mean() + np.log(weights.mean()))
                rows[-1] += weights / weights.mean() - 1  # each draw's influence, for the error
            else:
                rows.append(level := level + ensemble.walk(vector))
                here = ensemble.heights(vector)
        return _pooled(rows[::-1])

    def _curvature(self, ensemble: Ensemble) -> tuple[Any, Params, list[str]]:
        """A square root of the covariance, if there is one; the latents' means; and problems."""
        peak, rounds = ensemble.maximise(), min(-(-SCORES // self.draws), MOST_ROUNDS)
        regular = peak.regular and falls_away(lambda v: ensemble.heights(v).mean(), peak)
        basis = peak.factor if regular else None
        unit = np.eye(len(peak.vector), dtype=float_dtype())
        whole, missing, means = ensemble.information(unit if basis is None else basis, rounds)
        values, axes = np.linalg.eigh(np.nan_to_num(whole - missing))
        # In this basis the complete information is near the identity, so these are shares of it.
        noise = (1 - values[0]) * math.sqrt(2 / (rounds * self.draws))
        if basis is None or values[0] < max(3 * noise, 1e-8):
            problem = (
                "The observed information is not clearly positive, so there are no standard "
                "errors. The maximum may be on a boundary or not unique. If not, raise draws."
            )
            return None, means, [problem]
        doubt = noise / values[0] / 2
        problem = f"The standard errors are themselves uncertain by {doubt:.0%}. Raise draws."
        factor = (basis @ axes / np.sqrt(values)).astype(float_dtype())
        return factor, means, [problem] * bool(doubt > 0.1)

    @np.errstate(invalid="ignore", over="ignore")
    def finish(
        self, ensemble: Ensemble, vectors: np.ndarray, ends: Course, plan: list[str], before: Any
    ) -> tuple[Climbed, list[str]]:
        """The fit, and its problems. `before` holds the steps that led to the start."""
        complete, vector, kept = self.complete, ensemble.vector, _second_half(vectors)
        factor, means, problems = self._curvature(ensemble)
        if not (steady := _steady(kept)):
            problems = [
                f"Monte Carlo EM had not settled after {len(vectors) - 1:,} steps. Look at "
                "fit.trace: if it is levelling off, raise steps; if it drifts on, the maximum may "
                "be on a boundary or not unique."
            ]
        held = jax.tree.map(lambda x: np.asarray(x)[0], ensemble.copies)
        part = complete.target.given({}, complete.latent)
        plan = [*plan, f"Monte Carlo EM with {self.draws:,} draws, for {len(vectors) - 1:,} steps"]
        plan += self.sweeper.plan(part, held)
        path, unknown = self._path(ensemble, vectors), np.full(len(before), np.nan)
        path = estimate(np.append(unknown, path.value), np.append(unknown, path.se))
        peak = Peak(vector, np.nan, factor, steady, False, steady and factor is not None)
        course = Course(np.concatenate([before, vectors]), path)
        fit = Climbed(complete, complete.reduced(), peak, course, ends, plan, self.seed)
        fit.latent, fit.mcse = means, {}
        for name, series in fit.trace.items():
            errors = mcse(series[None, -len(kept) :].astype(float))
            fit.mcse[name] = np.where(np.isnan(errors) & steady, 0.0, errors)[()]
        return fit, [*problems, *nan_problems(ensemble.nans)]

    def run(self, given: list[Params]) -> Climbed:
        ensembles = [self.begin(values, number) for number, values in enumerate(given)]
        courses = [self.climb(ensemble) for ensemble in ensembles]
        ends = np.array([ensemble.vector for ensemble in ensembles])
        best, heights = self.compare(ensembles[0], ends)
        plan = [f"The best of {len(ends)} runs"] * (len(ends) > 1)
        ensembles[best].move(ends[best])
        fit, problems = self.finish(
            ensembles[best], courses[best], Course(ends, heights), plan, ends[:0]
        )
        return fit._report(*problems)
