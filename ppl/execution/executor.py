"""Run loops: in short calls, on every core or device, with progress and prompt interruption.

`replicate` maps a function over indices and `iterate` advances independent lanes, such as chains.
Neither result depends on how the work was cut up.
"""

import contextvars
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .compiling import Executable, Style, compiled, devices, on_cpu
from .graph import abstract
from .loops import Indexed, Lockstep, Loop, segment, size_of
from .options import current, int_dtype, precision
from .progress import Progress

CALL_SECONDS = 0.2  # how long Ctrl-C and the progress bar should have to wait
CPU_CHUNK_BYTES, CPU_WIDTH, ACCELERATOR_WIDTH = 2**22, 256, 2**16

# Receives a lane's number, the first step of a call, and the outputs of the call's steps.
Sink = Callable[[int, int, Any], None]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _workers() -> list[Any]:
    """A device for each thread. A compiled call releases the interpreter lock."""
    chosen = list(devices())
    return chosen * cores() if len(chosen) == 1 and on_cpu() else chosen


def _parallel(workers: Sequence[Any], turn: Callable[[Any], bool]) -> None:
    """Have each worker call `turn` until it returns False, or until any of them fails."""
    halt = threading.Event()

    def work(worker: Any) -> None:
        try:
            with precision():
                while not halt.is_set() and turn(worker):
                    pass
        except BaseException:
            halt.set()
            raise

    with ThreadPoolExecutor(len(workers), "ppl") as pool:
        try:
            others = [pool.submit(contextvars.copy_context().run, work, w) for w in workers[1:]]
            work(workers[0])
            for future in others:
                future.result()
        finally:
            halt.set()


def _rows(executable: Executable) -> int:
    return min((leaf.shape[0] for leaf in jax.tree.leaves(executable.output[1])), default=2**20)


def _advance(executable: Executable, loop: Loop, carry: Any, start: int, stop: int) -> Any:
    """One timed call, which sets the pace of the next."""
    executable.wait()
    began = time.perf_counter()
    carry, buffer = executable(loop, carry, np.array([start, stop], int_dtype()))
    outputs = jax.tree.map(lambda x: np.asarray(x)[: stop - start], buffer)
    affordable = int((stop - start) * CALL_SECONDS / (time.perf_counter() - began))
    executable.pace = max(1, min(affordable, 16 * executable.pace, _rows(executable)))
    return carry, outputs


def _executable(loop: Loop, carry: Any, device: Any, style: Style) -> Executable:
    return compiled(segment, loop, carry, np.zeros(2, int_dtype()), device=device, style=style)


def check_room(size: int, what: str, remedy: str) -> None:
    """Refuse, before any work, a result that the machine's memory could not hold."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return
    if size > 0.8 * total:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has {total / 1e9:.1f} GB "
            f"of memory. {remedy}"
        )


def replicate(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    count: int,
    *,
    item_bytes: int,
    label: str,
    progress: bool | None = None,
    fuse: bool = False,
    narrowest: int = 1,
) -> Any:
    """Stack `function(*args, i)` for i from 0 to `count - 1`, as NumPy arrays.

    `function` is as for `compiled`, and one call of it needs about `item_bytes`. It may also be
    called on a few indices past the end, whose results are dropped. `fuse` suits work that is
    mostly gathers and sums. Chunks are at least `narrowest` wide, if memory allows.
    """
    workers = _workers()
    budget, widest = current().memory, ACCELERATOR_WIDTH
    if on_cpu():  # small chunks stay in the cache
        workers = workers[: max(1, budget // max(1, item_bytes))]
        budget = min(budget // len(workers), max(CPU_CHUNK_BYTES, narrowest * item_bytes))
        widest = CPU_WIDTH
    width = min(widest, 2 ** (max(1, budget // max(1, item_bytes)).bit_length() - 1))
    loop = Indexed(function, width, args)
    style: Style = "fused" if fuse else "plain"
    ready = {d: (_executable(loop, (), d, style), jax.device_put(loop, d)) for d in set(workers)}

    shapes = ready[workers[0]][0].output[1]
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape[2:]), x.dtype), shapes)
    check_room(size_of(shapes), f"{count:,} {label}", "Ask for fewer, or compute less for each.")
    results = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)
    steps, taken, lock = -(-count // width), 0, threading.Lock()

    def turn(device: Any) -> bool:
        nonlocal taken
        executable, placed = ready[device]
        with lock:
            start = taken
            most = min(executable.pace, -(-steps // (2 * len(workers))))
            stop = taken = min(steps, start + most)
        if start == stop:
            return False
        low, high = start * width, min(stop * width, count)
        outputs = _advance(executable, placed, (), start, stop)[1]
        for result, output in zip(jax.tree.leaves(results), jax.tree.leaves(outputs), strict=True):
            result[low:high] = output.reshape((stop - start) * width, *result.shape[1:])[
                : high - low
            ]
        bar.add(high - low)
        return True

    with Progress(count, label, progress) as bar:
        _parallel(workers[:steps], turn)
    return results


def _on_row(function: Any, args: tuple[Any, ...], block: Any, first: Any, i: Any) -> Any:
    return function(*args, jax.tree.map(lambda x: x.at[i].get(mode="clip"), block), first + i)


def map_rows(
    function: Callable[..., Any], args: tuple[Any, ...], rows: Any, *, item_bytes: int, label: str
) -> Any:
    """Stack `function(*args, row, i)` over the first axis of a pytree of NumPy arrays.

    The rows go in blocks of a fixed size, so that their number is no part of what is compiled.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = max(1, min(2**16, CPU_CHUNK_BYTES // max(1, size_of(rows) // count)))
    parts = []
    with Progress(count, label) as bar:
        for first in range(0, count, size):
            length = min(size, count - first)
            block = jax.tree.map(lambda x, at=first: _padded(x[at : at + size], size), rows)
            held = jax.tree_util.Partial(function), args, block, np.asarray(first, int_dtype())
            parts.append(
                replicate(_on_row, held, length, item_bytes=item_bytes, label=label, progress=False)
            )
            if not first:
                total = size_of(parts) * count // length
                check_room(2 * total, f"{count:,} {label}", "Compute less for each, or use fewer.")
            bar.add(length)
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    block = np.zeros((size, *rows.shape[1:]), rows.dtype)
    block[: len(rows)] = rows
    return block


class Lanes:
    """Independent runs of one loop, whose leaves may differ from lane to lane.

    Each `group` of consecutive lanes runs under one `vmap`; with `group=None` each runs alone.
    Construction needs only the shape of a carry, and starts the compilation.
    """

    def __init__(self, loops: Sequence[Loop], carry: Any, group: int | None, style: Style) -> None:
        self._group = group
        carry = abstract(carry)
        if group:
            loops = [_lockstep(loops[i : i + group]) for i in range(0, len(loops), group)]
            carry = jax.tree.map(lambda x: jax.ShapeDtypeStruct((group, *x.shape), x.dtype), carry)
        self._workers = _workers()[: len(loops)]
        homes = [self._workers[i % len(self._workers)] for i in range(len(loops))]
        self._homes = homes
        placed = {(id(loop), d): loop for loop, d in zip(loops, homes, strict=True)}
        ready = {
            (key, d): (_executable(loop, carry, d, style), jax.device_put(loop, d))
            for (key, d), loop in placed.items()
        }
        self._ready = [ready[id(loop), d] for loop, d in zip(loops, homes, strict=True)]
        output = self._ready[0][0].output[1]
        lead = 2 if group else 1
        self.output = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[lead:], x.dtype), output)

    def iterate(
        self, carries: Sequence[Any], start: int, stop: int, sink: Sink, bar: Progress
    ) -> list[Any]:
        """Advance every lane from step `start` to `stop`, and return the new carries."""
        size = self._group or 1
        held = [
            _stack(carries[i : i + size]) if self._group else carries[i]
            for i in range(0, len(carries), size)
        ]
        if len(set(self._homes)) > 1:
            held = list(map(jax.device_put, held, self._homes))
        reached = [start] * len(held)
        waiting, lock = list(range(len(held))) if start < stop else [], threading.Lock()

        def turn(device: Any) -> bool:
            with lock:
                job = next((job for job in waiting if self._homes[job] == device), None)
                if job is None:
                    return False
                waiting.remove(job)
            executable, loop = self._ready[job]
            low = reached[job]
            high = min(stop, low + executable.pace)
            held[job], outputs = _advance(executable, loop, held[job], low, high)
            for lane in range(size):
                sink(job * size + lane, low, _pick(outputs, (slice(None), lane), self._group))
            reached[job] = high
            bar.add((high - low) * size)
            if high < stop:  # lanes take turns, so that they stay level and the cores stay busy
                with lock:
                    waiting.append(job)
            return True

        _parallel(self._workers, turn)
        if self._group:
            held = jax.device_get(held)
        return [_pick(carry, lane, self._group) for carry in held for lane in range(size)]


def _pick(tree: Any, index: Any, grouped: int | None) -> Any:
    return jax.tree.map(lambda x: x[index], tree) if grouped else tree


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _lockstep(loops: Sequence[Loop]) -> Lockstep:
    """Stack the leaves that differ between lanes, and share the rest."""
    structure = jax.tree.structure(loops[0])
    columns = list(zip(*map(jax.tree.leaves, loops), strict=True))
    shared = [all(x is first or np.array_equal(x, first) for x in rest) for first, *rest in columns]
    leaves = [c[0] if same else np.stack(c) for c, same in zip(columns, shared, strict=True)]
    return Lockstep(structure.unflatten(leaves), tuple(None if same else 0 for same in shared))
