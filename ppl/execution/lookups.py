"""Faster code for arrays that hold only a few distinct values, such as `sigma[z]`.

A lookup in a short table becomes a chain of selects, which vectorises and whose gradient needs no
scatter. The log of such an array is taken once for each entry, not for each element. Also a
faster erf.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .folding import bind

SHORT, MANY = 8, 32
_SERIES = [2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(12)]
_ENTRYWISE = frozenset("add sub mul div neg sqrt eq ne lt le gt ge and or not select_n".split())


class Few(NamedTuple):
    """The array `entries[index]`. With no index, one entry fills it."""

    entries: list[Array]
    index: Any = None

    def spread(self) -> Array:
        index = self.index.astype(int)
        pairs = list(enumerate(self.entries))[1:]
        first = jnp.broadcast_to(self.entries[0], index.shape)
        return functools.reduce(
            lambda x, pair: jnp.where(index >= pair[0], pair[1], x), pairs, first
        )


@jax.custom_jvp
def _log_of(x: Array, known: Array) -> Array:
    """log(x), whose value is `known` already."""
    return known


_log_of.defjvps(lambda tangent, _, x, known: tangent / x, None)


@jax.custom_jvp
def _erf(x: Array) -> Array:
    """XLA calls the C library for erf, which keeps the whole loop from being vectorised."""
    near = functools.reduce(lambda total, c: total * (x * x) + c, _SERIES[::-1], jnp.zeros(()))
    return jnp.where(jnp.abs(x) < 0.5, x * near, jnp.sign(x) * (1 - lax.erfc(jnp.abs(x))))


_erf.defjvps(lambda tangent, _, x: tangent * _SERIES[0] * jnp.exp(-x * x))


def apply(step: Any, read: Callable[[int], Any], few: dict[int, Few]) -> list[Any]:
    """Run an instruction, and note in `few` if its output is of few values."""
    name, operands = step.primitive.name, [read(slot) for slot in step.inputs]
    known = [
        few.get(s, None if jnp.ndim(x) else Few([x]))
        for s, x in zip(step.inputs, operands, strict=True)
    ]
    if name == "gather" and _is_short_lookup(step.params, *operands):
        few[step.outputs[0]] = Few(list(jnp.asarray(operands[0])), operands[1][..., 0])
        return [few[step.outputs[0]].spread()]
    if name in ("log", "log1p") and known[0] and known[0].index is not None:
        logs = Few(
            [getattr(jnp, name)(lax.stop_gradient(x)) for x in known[0].entries], known[0].index
        )
        return [_log_of(operands[0] + (name == "log1p"), logs.spread())]
    if name == "erf" and jnp.result_type(operands[0]) == jnp.float64:
        return [_erf(operands[0])]
    results = bind(step.primitive, step.params, operands)
    if jnp.size(results[0] if results else 0) < MANY:
        return results
    found = [x for x in known if x]
    indexed = [x for x in found if x.index is not None]
    if name == "broadcast_in_dim" and found and not indexed:
        few[step.outputs[0]] = found[0]
    elif name == "select_n" and not known[0] and len(found) == len(known) - 1 and not indexed:
        few[step.outputs[0]] = Few([x.entries[0] for x in found], operands[0])
    elif name in _ENTRYWISE and len(found) == len(known) and _aligned(indexed, results[0]):
        count, index = len(indexed[0].entries), indexed[0].index
        rows = [[x.entries[k % len(x.entries)] for x in found] for k in range(count)]
        entries = [bind(step.primitive, step.params, row)[0] for row in rows]
        few[step.outputs[0]] = Few(entries, index)
    return results


def _aligned(arrays: list[Few], result: Array) -> bool:
    kinds = {(id(x.index), len(x.entries)) for x in arrays}
    return len(kinds) == 1 and bool(arrays[0].index.shape == result.shape)


def _is_short_lookup(params: dict[str, Any], table: Any, index: Any) -> bool:
    numbers = params["dimension_numbers"]
    plain = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS and not numbers.offset_dims
    one_axis = table.ndim == 1 and tuple(numbers.start_index_map) == (0,)
    return bool(plain and one_axis and 0 < table.size <= SHORT and index.size >= MANY)
