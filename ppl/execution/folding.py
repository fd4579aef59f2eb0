"""Evaluate, on the host, the operations of a traced function that depend on constants alone.

XLA would repeat them at every step of a chain. NumPy does them once, and compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    aligned = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        aligned[axis] = size
    return np.broadcast_to(x.reshape(aligned), shape)


def _iota(*, shape: Any, dimension: int, dtype: Any, **_: Any) -> Any:
    count = np.arange(shape[dimension], dtype=dtype)
    return _broadcast(count, shape=shape, broadcast_dimensions=(dimension,))


def _select(which: Any, *cases: Any) -> Any:
    return np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _divide(x: Any, y: Any) -> Any:
    return (x - np.fmod(x, y)) // y if x.dtype.kind in "iu" else x / y


def _lgamma(x: Any) -> Any:
    if x.size <= 1000 and np.all((x > 0) & (x < 1e300)):  # spares the import
        return np.reshape([math.lgamma(value) for value in x.ravel().tolist()], x.shape)
    from scipy.special import gammaln

    return gammaln(x)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *, axes, **_: function(x, axis=tuple(axes)) if x.size else None


_SAME_NAME = "abs add ceil cos exp expm1 floor log log1p sign sin sqrt square tan tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{"sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "pow": np.power},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "lgamma": _lgamma, "select_n": _select},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    **{"sum": np.sum, "prod": np.prod, "max": np.max, "min": np.min},
    **{"and": np.bitwise_and.reduce, "or": np.bitwise_or.reduce},
}
RULES: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _reduction(function) for name, function in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "integer_pow": lambda x, *, y: x**y,
    "iota": _iota,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
}


def bind(primitive: Primitive, params: dict[str, Any], operands: list[Any]) -> list[Any]:
    """Apply a primitive through JAX."""
    result = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def fold(
    primitive: Primitive, params: dict[str, Any], operands: list[Any], dtypes: list[Any]
) -> list[Any]:
    """Apply a primitive to NumPy arrays now. Those without a rule are run by JAX."""
    rule = RULES.get(primitive.name)
    results = [None if rule is None else rule(*operands, **params)]
    if results[0] is None:
        with jax.core.eval_context():
            results = bind(primitive, params, operands)
    return [np.asarray(x).astype(t, copy=False) for x, t in zip(results, dtypes, strict=True)]
