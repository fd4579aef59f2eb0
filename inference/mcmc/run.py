"""Start a set of chains, warm them up and collect their draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.errors import ModelError
from ppl.execution.compiling import compiled, devices, on_cpu
from ppl.execution.executor import Lanes, check_room
from ppl.execution.loops import size_of
from ppl.execution.options import float_dtype, int_dtype
from ppl.execution.progress import Progress
from ppl.modeling.target import Params, Target
from ppl.variates import stream

from ..starts import candidate, explain_failure, first_that_works
from .chain import Carry, Chain
from .kernels.binding import density_for
from .kernels.contract import FAULT, Kernel
from .kernels.windows import window_ends
from .screening import LEAST_WARMUP, Screen

NATIVE_BYTES = 2**22  # above this, XLA's own threads and libraries beat one native function


@dataclasses.dataclass
class Job:
    """One posterior to sample: a bound kernel, a target, and what is given of each start."""

    kernel: Kernel
    target: Target
    starts: list[Params]
    disperse: bool = False  # jitter the starts after the first
    notes: list[str] = dataclasses.field(default_factory=list)


def _start(
    kernel: Kernel, target: Target, given: Params, words: Array, place: Array, jitter: Any
) -> tuple[Carry, Array]:
    """A chain's first carry, and whether it is usable. `place` numbers its job and itself."""
    job_key = stream.child(stream.as_key(words), place[0])
    start_key, chain_key = stream.split(stream.child(job_key, place[1]))
    spread, floor = (None, -jnp.inf) if jitter is None else jitter

    def attempt(n: Array) -> Any:
        params, vector = candidate(target, given, start_key, n, spread)
        position = vector if kernel.unconstrained else target.pack(params)
        state = kernel.init(density_for(kernel, target), position)
        state = state._replace(log_density=state.log_density.astype(float))
        works = (state.log_density > floor) & target.contains(params, given)
        for leaf in jax.tree.leaves(state[:3]):
            works &= jnp.isfinite(leaf).all()
        return state, works

    fixed = len(given) == len(target.free) and jitter is None
    state, works = attempt(jnp.zeros((), int)) if fixed else first_that_works(attempt)
    return (stream.key_words(chain_key), state), works


class Run:
    """The chains of one or more jobs of the same shape, and the turn that they have reached."""

    def __init__(
        self, jobs: Sequence[Job], seed: Any, warmup: int, thin: int, vectorize: bool | None
    ) -> None:
        self.jobs, self.warmup, self.thin = jobs, warmup, thin
        self.chains = len(jobs[0].starts)
        self._words = np.asarray(stream.key_words(seed))
        self.carries: list[Carry] = []
        self.turn = 0
        settings = warmup, thin if thin > 1 else None, window_ends(warmup)
        settings = jax.tree.map(lambda x: np.asarray(x, int_dtype()), settings)
        loops = [Chain(job.kernel, job.target, *settings) for job in jobs]
        arguments = self._start_arguments(0, 0, 0.0)
        carry = compiled(_start, *arguments, style="brief").output[0]
        lanes = [loop for loop in loops for _ in range(self.chains)]
        small = jobs[0].target.program.footprint < NATIVE_BYTES
        self._lanes = Lanes(lanes, carry, self._group(vectorize), "native" if small else "fused")

    def _group(self, vectorize: bool | None) -> int | None:
        """How many chains share a `vmap`."""
        if self.jobs[0].kernel._lockstep:
            return self.chains
        if not (not on_cpu() if vectorize is None else vectorize):
            return None
        lanes = self.chains * len(self.jobs)
        return lanes // int(np.gcd(lanes, len(devices())))

    def _start_arguments(self, number: int, chain: int, height: Any) -> tuple[Any, ...]:
        job, jitter = self.jobs[number], None
        if job.disperse:  # no jittered start may be far less likely than the given one
            floor = height - 10 - 2 * job.target.size if chain else -np.inf
            jitter = np.array([chain > 0, floor], float_dtype())
        place = np.array([number, chain], int_dtype())
        return job.kernel, job.target, job.starts[chain], self._words, place, jitter

    def start(self) -> None:
        for number, job in enumerate(self.jobs):
            height = 0.0
            for chain in range(self.chains):
                arguments = self._start_arguments(number, chain, height)
                carry, works = compiled(_start, *arguments, style="brief")(*arguments)
                if not works:
                    explain_failure(job.target, job.starts[chain], self._words)
                height = height if chain else float(carry[1].log_density)
                self.carries.append(carry)

    def warm_up(self, bar: Progress) -> None:
        """Run the first part of warm-up, and restart any chain that is stranded."""
        random = [len(job.starts[0]) < len(job.target.free) for job in self.jobs]
        if self.warmup < LEAST_WARMUP or self.chains == 1 or not all(random):
            return
        screens = [Screen(self.warmup, self.chains) for _ in self.jobs]
        names = self.jobs[0].target.free

        def watch(lane: int, start: int, draws: Any, stats: Any) -> None:
            values = [draws[name] for name in names]
            screens[lane // self.chains].add(
                lane % self.chains, start, values, stats["log_density"]
            )

        self._advance(screens[0].stop, watch, bar)
        for number, (job, screen) in enumerate(zip(self.jobs, screens, strict=True)):
            best, stranded = screen.stranded()
            first = number * self.chains
            for chain, gap in stranded.items():
                state = jax.device_get(self.carries[first + best][1])
                self.carries[first + chain] = self.carries[first + chain][0], state
                job.notes.append(
                    f"Chain {chain} was restarted from chain {best} at step {self.turn} of "
                    f"warm-up: its log-density was {gap:.3g} lower."
                )

    def allocate(self, count: int) -> Any:
        """Room for `count` draws and their statistics, for every chain."""
        draws, stats = self._lanes.output
        kept = draws, {name: x for name, x in stats.items() if not name.startswith(FAULT)}
        lanes = self.chains * len(self.jobs)
        check_room(
            size_of(kept) * lanes * count,
            f"{lanes:,} chains of {count:,} draws",
            "Ask for fewer draws with a larger thin=, or keep fewer names.",
        )
        return jax.tree.map(lambda x: np.empty((lanes, count, *x.shape), x.dtype), kept)

    def collect(self, store: Any, bar: Progress) -> None:
        """Finish warm-up if need be, and fill a store from `allocate` with the next draws."""
        first = max(self.turn, self.warmup)

        def keep(lane: int, start: int, *outputs: Any) -> None:
            skip = max(0, first - start)
            for arrays, output in zip(store, outputs, strict=True):
                for name, array in arrays.items():
                    rows, row = output[name][skip:], start + skip - first
                    array[lane, row : row + len(rows)] = rows

        self._advance(first + store[1]["log_density"].shape[1], keep, bar)

    def _advance(self, stop: int, consume: Any, bar: Progress) -> None:
        def sink(lane: int, start: int, outputs: Any) -> None:
            for name, flags in outputs[1].items():
                if name.startswith(FAULT) and flags.any():
                    raise ModelError(name.removeprefix(FAULT))
            consume(lane, start, *outputs)

        self.carries = self._lanes.iterate(self.carries, self.turn, stop, sink, bar)
        self.turn = stop

    def plan(self, number: int) -> str:
        job = self.jobs[number]
        states = [state for _, state in self.carries[number * self.chains :][: self.chains]]
        return "\n".join([*job.kernel._plan(job.target, states), *job.notes])
