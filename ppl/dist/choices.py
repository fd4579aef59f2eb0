"""What the families that choose among categories share."""

from typing import Any

import jax
from jax import Array

from .family import Family
from .logspace import safe_log


class Choices(Family):
    """Probabilities of categories along the last axis, given as `p` or as `logits`."""

    p: Any = None
    logits: Any = None

    @property
    def _categories(self) -> int:
        return (self.logits if self.p is None else self.p).shape[-1]

    def _chances(self) -> Array:
        return jax.nn.softmax(self.logits) if self.p is None else self.p

    def _log_chances(self) -> Array:
        return jax.nn.log_softmax(self.logits) if self.p is None else safe_log(self.p)
