"""The result of a simulation study."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from ppl.errors import ModelError

from ..results import Part, Result, Table, cell, element_names, estimate, rounded
from ..stats.calls import as_numbers
from .intervals import moments

FIGURES = ("mean", "sd", "bias", "mse", "coverage", "width", "rejection")
SHARES = ("coverage", "rejection")


class Study(Result):
    """Each figure has an axis for each setting, then the procedure's own, and an error `.se`.

    A figure is None if the procedure or the truth does not give it.

    Attributes:
        mean, sd, bias, mse: Of the estimates.
        coverage, width: The share of intervals that hold the truth, and their mean width.
        rejection: The share of p-values at most `alpha`: the size, or the power.
        values: Any of "estimate", "low", "high" and "pvalue", with an axis for the repeats after
            those of the settings.
        settings: The values along each axis.
    """

    _kind, _saved = "study", (*FIGURES, "values", "settings", "seed", "_shape", "_repeats")

    mean: Any = None
    sd: Any = None
    bias: Any = None
    mse: Any = None
    coverage: Any = None
    width: Any = None
    rejection: Any = None

    def __init__(
        self, grid: dict[str, list[Any]], cells: list[Any], truths: Any, alpha: float, seed: Any
    ) -> None:
        self.settings, self.seed, self.problems = grid, seed, []
        self._shape = tuple(map(len, grid.values()))
        forms = [{name: x.shape for name, x in cell.items()} for cell in cells]
        if any(form != forms[0] for form in forms):
            raise ModelError("The shape of the procedure's result changes with the settings.")
        # The arithmetic has the repeats first and the settings second.
        found = {name: np.stack([cell[name] for cell in cells], axis=1) for name in cells[0]}
        self.values = {
            name: x.swapaxes(0, 1).reshape(self._shape + x.shape[:1] + x.shape[2:])
            for name, x in found.items()
        }
        self._repeats, lost = len(next(iter(found.values()))), 0
        with np.errstate(invalid="ignore"):
            if (x := found.get("estimate")) is not None:
                self.mean, self.sd = self._average(x), self._average(x, "sd")
                lost = (~np.isfinite(x)).sum(axis=0).max()
                if truths is not None:
                    errors = x - _aligned(truths, x)
                    self.bias, self.mse = self._average(errors), self._average(errors**2)
            if "low" in found:
                low, high = _same_shape(found["low"], found["high"])
                missing = np.isnan(low) | np.isnan(high)
                if np.any(low > high):
                    raise ModelError(
                        "An interval has its low end above its high one. A tuple is read as "
                        "(low, high): return several estimates as an array."
                    )
                lost = max(lost, missing.sum(axis=0).max())
                self.width = self._average(high - low, open_ends=np.isinf(high - low).any(axis=0))
                if truths is not None:
                    true = _aligned(truths, low)
                    self.coverage = self._share((low <= true) & (true <= high), missing)
            if (p := found.get("pvalue")) is not None:
                # A p-value of k / (resamples + 1) that equals alpha must not be lost to rounding.
                self.rejection = self._share(p <= alpha * (1 + 1e-6), np.isnan(p))
                lost = max(lost, np.isnan(p).sum(axis=0).max())
        if lost:
            self._report(
                f"The procedure failed, with NaN or an infinite estimate, on up to {lost:,} of "
                f"{self._repeats:,} data sets. They are left out, which can flatter it: look at "
                "`values`."
            )

    def _state(self) -> dict[str, Any]:
        """A setting that is an object, such as a function, is saved as its printed form."""
        plain = int | float | str | np.generic | np.ndarray | None
        settings = jax.tree.map(
            lambda x: x if isinstance(x, plain) else _label(x),
            self.settings,
            is_leaf=lambda x: not isinstance(x, dict | list | tuple),
        )
        return super()._state() | {"settings": {name: settings[name] for name in self.settings}}

    def _average(self, x: np.ndarray, figure: str = "mean", open_ends: Any = False) -> Any:
        found = moments(x.reshape(len(x), -1))
        value, error = (getattr(found, n).reshape(x.shape[1:]) for n in (figure, f"{figure}_error"))
        shape = self._shape + x.shape[2:]
        return estimate(np.where(open_ends, np.inf, value).reshape(shape), error.reshape(shape))

    def _share(self, hits: np.ndarray, missing: np.ndarray) -> Any:
        """A share of 0 or 1 is not certain: it gets the error that one exception would give."""
        found = self._average(np.where(missing, np.nan, hits))
        least = 1 / np.maximum((~missing).sum(axis=0), 1).reshape(np.shape(found))
        return estimate(found.value, np.maximum(found.se, least))

    def _cell(self, name: str, value: float, se: float) -> str:
        if name in SHARES and np.isfinite(se):  # down to one data set, in every row
            places = math.ceil(math.log10(self._repeats))
            return cell(value, f"{value:.{places}f} ± {se:.{places}f}")
        if not se > 1e-12 * abs(value):  # the same for every data set, or not finite
            return rounded(value, 0)
        return cell(value, repr(estimate(value, se)))

    def _describe(self) -> list[Part]:
        columns = {}
        for name in FIGURES:
            if (figure := getattr(self, name)) is not None:
                labels = list(element_names(name, np.shape(figure)[len(self._shape) :]))
                value, se = (np.reshape(x, (-1, len(labels))).T for x in (figure.value, figure.se))
                for label, *pair in zip(labels, value, se, strict=True):
                    columns[label] = [self._cell(name, x, e) for x, e in zip(*pair, strict=True)]
        grid = self.settings or {"": [""]}
        combinations = itertools.product(*(map(_setting, values) for values in grid.values()))
        rows = [[*own, *rest] for own, *rest in zip(combinations, *columns.values(), strict=True)]
        table = Table([*grid, *columns], rows, labels=len(grid))
        each = " for each setting" if self._shape else ""
        return [f"Study of {self._repeats:,} data sets{each}", table]


def _label(setting: Any) -> str:
    return str(getattr(setting, "__name__", setting))


def _setting(value: Any) -> str:
    """A number stays one in a data frame."""
    if isinstance(value, float):
        return cell(value, str(float(f"{value:.12g}")))
    return cell(value, str(value)) if isinstance(value, int | np.number) else _label(value)


def _same_shape(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if low.shape != high.shape:
        raise ModelError(f"An interval's ends have shapes {low.shape[2:]} and {high.shape[2:]}.")
    return low, high


def _aligned(truths: list[Any], values: np.ndarray) -> np.ndarray:
    """The truth for each setting, in the shape of one data set's values."""
    shape, arrays = values.shape[2:], [as_numbers("truth", truth) for truth in truths]
    try:
        return np.stack([np.broadcast_to(truth, shape) for truth in arrays])
    except ValueError:
        raise ModelError(
            f"truth has shape {arrays[0].shape}, but the procedure's figures have shape {shape}. "
            "For a truth that depends on the settings, pass a function of them."
        ) from None
