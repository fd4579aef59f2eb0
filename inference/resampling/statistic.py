"""Apply a user's statistic to many versions of the data, compiled or else on the host."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl.errors import InferenceWarning, ModelError
from ppl.execution.compiling import compiled
from ppl.execution.executor import replicate
from ppl.execution.loops import size_of
from ppl.execution.options import current
from ppl.execution.program import Program, lift
from ppl.execution.progress import Progress

from ..results.report import user_level
from .rewriting import rewritten
from .samples import Samples


class Design(ABC):
    """A pytree that makes version `i` of the data: a resample, say, or the data less one row."""

    @abstractmethod
    def version(self, samples: Samples, i: Array) -> Samples: ...

    def example(self, samples: Samples) -> Samples:
        """The shapes of a version."""
        return samples


def _version(design: Design, samples: Samples, first: Array, i: Array) -> Samples:
    return design.version(samples, first + i)


def _apply(program: Program, samples: Samples) -> Array:
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(program(*samples))])


def _apply_to_version(program: Program, design: Design, samples: Samples, i: Array) -> Array:
    return _apply(rewritten(program), design.version(samples, i))


class Statistic:
    """A function of the samples that returns a number, an array or a dict of them.

    Values are handled as flat vectors, and `shaped` restores their form.
    """

    def __init__(self, function: Callable[..., Any], samples: Samples) -> None:
        if not callable(function):
            raise ModelError(f"statistic must be a function of the data, got {function!r}.")
        self._function, self._samples = function, samples
        self._program: Program | None = None
        self._value: Any = None
        try:
            self._program = self._lift(samples)
        except Exception as error:  # whatever it is, the host raises it again if it is a real fault
            form = self._on_host(samples)
            warnings.warn(
                f"JAX cannot trace the statistic, so it runs more slowly, on the host. {error}",
                InferenceWarning,
                stacklevel=user_level(),
            )
            self._value = _flat(form)
        else:
            form = self._program.output
            compiled(_apply, self._program, samples)  # compiles while the caller gets on
        paths, self._structure = jax.tree.flatten_with_path(form)
        self.shapes = {
            jax.tree_util.keystr(path, simple=True, separator="."): leaf.shape
            for path, leaf in paths
        }
        if not sum(map(math.prod, self.shapes.values())):
            raise ModelError("The statistic must return a number, an array or a dict of them.")

    def _lift(self, samples: Samples) -> Program:
        return lift(lambda *args: _arrays(self._function(*args), jnp), *samples, what="It")

    def _on_host(self, samples: Samples) -> Any:
        # Copies, since a statistic may sort or change its arguments.
        return _arrays(self._function(*jax.tree.map(np.array, samples)), np)

    @property
    def traced(self) -> bool:
        return self._program is not None

    def value(self) -> np.ndarray:
        """The statistic of the data themselves."""
        if self._value is None:
            arguments = self._program, self._samples
            self._value = np.array(compiled(_apply, *arguments)(*arguments), float)
        return self._value

    def prepare(
        self, design: Design, count: int, label: str, progress: bool | None = None
    ) -> Callable[[], np.ndarray]:
        """Work that will give the statistic of versions 0 to `count - 1`, one to a row.

        The function is read now, so later changes to a global cannot reach the work.
        """
        samples, example = self._samples, design.example(self._samples)
        if self._program is None:
            values = self._host_loop(design, count, label, progress)
            return lambda: values
        program = self._program if example is samples else self._lift(example)
        if jax.tree.leaves(program.output) != jax.tree.leaves(self._program.output):
            raise ModelError("The shape of the statistic changes with the number of rows.")
        size = program.footprint + size_of(example)
        return lambda: replicate(
            _apply_to_version,
            (program, design, samples),
            count,
            item_bytes=size,
            label=label,
            progress=progress,
            fuse=True,
        ).astype(float, copy=False)

    def _host_loop(self, design: Design, count: int, label: str, progress: bool | None) -> Any:
        size = size_of(design.example(self._samples))
        values = np.empty((count, self._value.size))
        batch = max(1, min(1024, current().memory // (4 * size)))
        with Progress(count, label, progress) as bar:
            for first in range(0, count, batch):
                arguments, length = (
                    (design, self._samples, np.asarray(first)),
                    min(batch, count - first),
                )
                versions = replicate(
                    _version, arguments, length, item_bytes=2 * size, label=label, progress=False
                )
                for i in range(length):
                    value = _flat(self._on_host(jax.tree.map(lambda x, i=i: x[i], versions)))
                    if value.size != self._value.size:
                        raise ModelError(
                            f"The statistic gave {self._value.size} values for the data but "
                            f"{value.size} for one of the {label}. Give it a fixed shape."
                        )
                    values[first + i] = value
                    bar.add(1)
        return values

    def shaped(self, *flats: np.ndarray, combine: Callable[..., Any] = lambda x: x[()]) -> Any:
        """Arrays whose last axis is a flat value, in the statistic's own form."""
        leaves, stop = [], 0
        for shape in self.shapes.values():
            start, stop = stop, stop + math.prod(shape)
            leaves.append(
                combine(*(x[..., start:stop].reshape(x.shape[:-1] + shape) for x in flats))
            )
        return self._structure.unflatten(leaves)


def _arrays(value: Any, xp: Any) -> Any:
    """A statistic's result as arrays. A plain tuple or list of numbers is one array."""
    if isinstance(value, dict):
        return {name: _arrays(entry, xp) for name, entry in value.items()}
    if hasattr(value, "_asdict"):
        return _arrays(value._asdict(), xp)
    if isinstance(value, tuple | list):
        parts = [_arrays(entry, xp) for entry in value]
        alike = all(hasattr(part, "shape") and part.shape == parts[0].shape for part in parts)
        return xp.stack(parts) if parts and alike else tuple(parts)
    if value is None or (array := xp.asarray(value)).dtype.kind not in "biuf":
        raise ModelError(f"The statistic must return real numbers, got {value!r}.")
    return array


def _flat(value: Any) -> np.ndarray:
    return np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(value))])
