"""The result of `integrate`."""

from typing import Any

import numpy as np

from ppl.errors import check_level

from ..results import Estimate, Part, Result, Table, cell, element_names, rounded


def half_width(se: Any, degrees: int, level: float) -> Any:
    from scipy.special import stdtrit

    return se * stdtrit(degrees, (1 + level) / 2)


class Integral(Result):
    """An expectation or an integral. Each figure has the shape that the integrand returns.

    Attributes:
        estimate: The `value` with its standard error `se`.
        draws: How many times the integrand was evaluated.
        savings: For each variance reduction in turn, the share that it removed of the variance
            left by those before it, at an equal number of draws. A loss is negative.
        variance_saved: The share that they removed together.
    """

    _kind = "integral"
    _saved = ("estimate", "draws", "savings", "_degrees", "plan", "seed")

    def __init__(
        self,
        estimate: Estimate,
        draws: int,
        savings: dict[str, Any],
        degrees: int,
        plan: str,
        seed: Any,
    ) -> None:
        self.estimate, self.draws, self.savings, self._degrees = estimate, draws, savings, degrees
        self.plan, self.seed, self.problems = plan, seed, []

    @property
    def value(self) -> Any:
        return self.estimate.value

    @property
    def se(self) -> Any:
        return self.estimate.se

    @property
    def variance_saved(self) -> Any:
        left = np.ones(np.shape(self.value))
        for saved in self.savings.values():
            left = np.where(left == 0, 0, left * (1 - saved))
        return 1 - left[()]

    def __float__(self) -> float:
        return float(self.value)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, by Student's t with the degrees of freedom of the standard error."""
        half = half_width(self.se, self._degrees, check_level(level))
        return self.value - half, self.value + half

    def _describe(self) -> list[Part]:
        shares = dict(self.savings) | (
            {"all": self.variance_saved} if len(self.savings) > 1 else {}
        )
        columns = map(np.ravel, (self.value, self.se, *self.interval(), *shares.values()))
        rows = [
            [name, *(rounded(x, se, 2) for x in (value, se, low, high)), *map(_percent, saved)]
            for name, value, se, low, high, *saved in zip(
                element_names("f", np.shape(self.value)), *columns, strict=True
            )
        ]
        header = ["", "estimate", "se", "2.5%", "97.5%", *(f"saved by {name}" for name in shares)]
        return [f"Monte Carlo integration: {self.draws:,} {self.plan}", Table(header, rows)]


def _percent(share: float) -> str:
    """With enough digits to show how much is left."""
    digits = min(8, -int(np.log10(1 - share))) if 0 < share < 1 else 1
    return cell(share, f"{share:.{max(1, digits)}%}" if np.isfinite(share) else "")
