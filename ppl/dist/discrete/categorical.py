"""The categorical distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...supports import (
    Integer,
    Support,
)
from ...supports.base import Shape
from ...variates.categorical import categorical, pick
from ..choices import Choices
from ..logspace import (
    Pair,
    from_smaller,
    log_add,
)
from ..parameters import (
    LOGITS,
    SIMPLEX,
    one_of,
)


class Categorical(Choices):
    """An index from 0 to K - 1, with probabilities `p`, or softmax(`logits`), on the last axis."""

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._take(**one_of(self, p=(p, SIMPLEX), logits=(logits, LOGITS)))

    @property
    def _support(self) -> Support:
        return Integer((), 0, self._categories - 1)

    def _log_prob(self, x: Array) -> Array:
        return pick(self._log_chances(), x.astype(int))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return categorical(key, self._chances(), shape)

    def _log_tails(self, x: Array) -> Pair:
        log_p, k = self._log_chances(), jnp.nan_to_num(x).astype(int)
        lower = lax.associative_scan(log_add, log_p, axis=log_p.ndim - 1)
        onward = lax.associative_scan(log_add, log_p, reverse=True, axis=log_p.ndim - 1)
        return from_smaller(pick(lower, k), pick(onward, jnp.minimum(k + 1, self._categories - 1)))

    def _moments(self) -> Pair:
        p, k = self._chances(), jnp.arange(self._categories)
        mean = jnp.sum(p * k, axis=-1)
        return mean, jnp.sum(p * (k - mean[..., None]) ** 2, axis=-1)
