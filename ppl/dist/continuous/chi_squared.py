"""The chi-squared distribution."""

from typing import Any

from ..parameters import POSITIVE
from .gamma import Gamma


class ChiSquared(Gamma):
    """Chi-squared with `df` degrees of freedom, which is Gamma(df / 2, 1 / 2)."""

    rate = 0.5

    def __init__(self, df: Any) -> None:
        self._take(df=(df, POSITIVE))

    @property
    def shape(self) -> Any:
        return self.df / 2
