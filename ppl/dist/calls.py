"""How a method of a distribution is run: compiled once if it is all our code, else traced anew."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..execution.options import evaluate, in_user_function

_ARRAYS = (np.ndarray, np.generic, jax.Array, float, int)


def _call(name: str, static: tuple[Any, ...], distribution: Any, *args: Any) -> Any:
    return getattr(distribution, name)(*args, *static)


@functools.cache
def _compiled(name: str) -> Callable[..., Any]:
    def method(static: tuple[Any, ...], *args: Any) -> Any:
        return _call(name, static, *args)

    method.__name__ = name.removeprefix("_full_")
    return jax.jit(method, static_argnums=0)


def _uncached(name: str, static: tuple[Any, ...], *args: Any) -> Any:
    args = jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, _ARRAYS) else v, args)
    return _call(name, static, *args)


def run(distribution: Any, name: str, *args: Any, static: tuple[Any, ...] = ()) -> Any:
    """`distribution.name(*args, *static)`, at the right precision.

    Only our own families are pytrees, so a user's code shows up as a leaf that is not an array.
    Its trace is never kept: it may read a global that changes, or close over a tracer.
    """
    ours = all(isinstance(leaf, _ARRAYS) for leaf in jax.tree.leaves(distribution))
    function = _compiled(name) if ours else functools.partial(_uncached, name)
    # What one distribution asks of another is not the user's broadcasting mistake.
    token = in_user_function.set(False)
    try:
        return evaluate(function, static, distribution, *args)
    finally:
        in_user_function.reset(token)
