"""Hashable descriptions of traced code, equal only where the code computes the same thing."""

import weakref
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from .folding import bind

_JAX_SOURCE = str(Path(jax.__file__).parent / "_src")
_known: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


class Fingerprint:
    """A nested tuple whose hash is computed once."""

    __slots__ = ("hash", "parts")

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprint) and self.parts == other.parts)


def of_params(
    primitive: Primitive, params: dict[str, Any], inputs: Sequence[Any], deep: bool = True
) -> Hashable:
    """Describe an operation's settings. `inputs` give the shapes and types of its operands."""
    if primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple([(name, _of_value(value, deep)) for name, value in params.items()])
    # The derivative rule is a new closure on each trace. JAX's own rules never change, but a
    # user's may, so it is described by what it computes.
    body = params["call_jaxpr"]
    source = body.jaxpr.debug_info.func_src_info or ""
    if _JAX_SOURCE in source or not deep:
        return source, _of_jaxpr(body, deep)
    return _of_jaxpr(body, deep), _of_derivative(primitive, params, inputs)


def _of_derivative(primitive: Primitive, params: dict[str, Any], inputs: Sequence[Any]) -> Hashable:
    varied = [
        i
        for i, x in enumerate(inputs)
        if i >= params["num_consts"] and jnp.issubdtype(x.dtype, jnp.floating)
    ]

    def pull_back(*operands: Any) -> Any:
        def call(changed: dict[int, Any]) -> list[Any]:
            results = bind(primitive, params, [changed.get(i, x) for i, x in enumerate(operands)])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.floating)]

        results, transpose = jax.vjp(call, {i: operands[i] for i in varied})
        return transpose(results)

    try:
        jaxpr = jax.make_jaxpr(pull_back)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs))
    except Exception:  # a broken rule matters only to a method that differentiates, which raises
        return None
    return _of_jaxpr(jaxpr, deep=False)


def _of_value(value: Any, deep: bool) -> Hashable:
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple([_of_value(entry, deep) for entry in value])
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _of_jaxpr(value, deep)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        return value.dtype, _of_value(jax.random.key_data(value), deep)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing: a compilation is better than a stale program
    return value


def _of_jaxpr(closed: Any, deep: bool) -> Fingerprint:
    if deep and closed in _known:
        return _known[closed]
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    slots = {variable: slot for slot, variable in enumerate(variables)}

    def read(atom: Any) -> Hashable:
        if type(atom) is not Literal:
            return slots[atom]
        return str(atom.aval), _of_value(atom.val, deep)

    parts: list[Hashable] = [tuple((v.aval.shape, v.aval.dtype) for v in variables)]
    for number, equation in enumerate(jaxpr.eqns):
        avals = [atom.aval for atom in equation.invars]
        params = of_params(equation.primitive, equation.params, avals, deep)
        parts.append((equation.primitive, params, *map(read, equation.invars)))
        for place, variable in enumerate(equation.outvars):
            slots[variable] = (number, place)  # type: ignore[assignment]
    consts = _of_value(getattr(closed, "consts", ()), deep)
    result = Fingerprint(*parts, tuple(map(read, jaxpr.outvars)), consts)
    if deep:
        _known[closed] = result
    return result
