"""Tests against a null that is simulated, fitted, or made by moving the bootstrap's replicates."""

from collections.abc import Callable
from typing import Any

import jax

from ppl.dist.base import Distribution
from ppl.errors import DataError, ModelError, check_choice, check_count
from ppl.execution.options import tracing

from ..stats.calls import as_numbers
from .bootstrap import resolve
from .forms import flat
from .intervals import ALTERNATIVES
from .nesting import entry, namespace, seed_words
from .pvalues import Test, conditioning
from .samples import as_samples, is_several
from .schemes import Parametric
from .schemes.base import Scheme
from .schemes.models import check_model, simulated
from .statistic import Statistic


@entry
def monte_carlo_test(
    data: Any,
    statistic: Callable[..., Any],
    null: Any,
    *,
    alternative: str = "two-sided",
    resamples: int = 9999,
    seed: Any = None,
    progress: bool | None = None,
) -> Test:
    """Set the statistic against its values for data sets simulated from the null.

    `null` is a distribution, or a function of a key that returns data of the same form.
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    check_model("null", null)
    resamples, (seed, words) = check_count("resamples", resamples), seed_words(seed)
    samples, design = simulated(null, as_samples(data, paired=False, any_size=True), words)
    function = Statistic(statistic, samples)
    function.start()
    values = function.prepare(design, resamples, "data sets", progress)()
    observed, condition = function.value(infinite=True), conditioning(samples)
    return Test("Monte Carlo test", function, observed, values, condition, alternative, seed)


@entry
def bootstrap_test(
    data: Any,
    statistic: Callable[..., Any],
    null: Any = None,
    *,
    paired: bool = False,
    scheme: Scheme | None = None,
    alternative: str = "two-sided",
    resamples: int = 9999,
    seed: Any = None,
    progress: bool | None = None,
) -> Test:
    """Set the statistic against its values for resamples in which the null holds.

    Args:
        null: A function that takes the data and returns them changed to obey the null, which are
            then resampled. Or the statistic's value under the null, on which the replicates are
            recentred. Or None, if the scheme is the fitted null model.
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    resamples, (seed, words) = check_count("resamples", resamples), seed_words(seed)
    if null is None and not (isinstance(scheme, Parametric) or getattr(scheme, "fit", None)):
        raise ValueError(
            "Resamples of the data do not obey the null. Pass as `null` the statistic's value "
            "under it, or a function that moves the data to it; or pass a scheme fitted under "
            "it, such as Parametric(model) or Wild(fit)."
        )
    if isinstance(null, Distribution):
        raise ValueError(f"null is a distribution. Pass it as scheme=Parametric({null!r}).")
    if isinstance(scheme, Parametric) and callable(null):
        raise ValueError("Parametric does not resample the data. Fit its model under the null.")
    data, scheme = resolve(data, scheme)
    plan = scheme._plan(data, statistic, paired, words)
    function = source = Statistic(plan.function, plan.samples, plan.moves)
    function.start()
    design = plan.design
    if callable(null):
        moved = scheme._plan(_moved(null, data, paired), statistic, paired, words)
        source = Statistic(moved.function, moved.samples, moved.moves, notice=False)
        design = moved.design
    if plan.scales[0] != 1 and (null is None or callable(null)):
        raise ValueError("With MOutOfN, pass as `null` the statistic's value under the null.")
    values = source.prepare(design, resamples, "resamples", progress)()
    observed = function.value(infinite=True)
    if null is not None and not callable(null):
        values = _null_value(null, function) + (values - function.value()) * plan.scales[0]
    condition = conditioning(plan.samples)
    result = Test("Bootstrap test", function, observed, values, condition, alternative, seed)
    return result if tracing() else result._report(*plan.problems)


def _moved(null: Callable[..., Any], data: Any, paired: bool) -> Any:
    samples = as_samples(data, paired)
    moved = null(*jax.tree.map(namespace().array, samples))
    if moved is None:
        raise ModelError("null returned None. It must return the data, changed to obey the null.")
    moved = as_samples(moved if is_several(moved) else (moved,), paired)
    found, wanted = (jax.tree.map(lambda x: x.shape, x) for x in (moved, samples))
    if found != wanted:
        raise ModelError(f"null must return data of the same shapes, {wanted}; got {found}.")
    return moved


def _null_value(null: Any, function: Statistic) -> Any:
    named, form = isinstance(null, dict), function.form
    value = flat(
        {k: as_numbers("null", x) for k, x in null.items()} if named else as_numbers("null", null)
    )
    # A list would be matched with a dict's entries in sorted order, not in that of the statistic.
    matched = set(null) == set(form.shapes) if named else value.size == 1 or len(form.shapes) == 1
    if value.size not in (1, form.size) or not matched:
        raise DataError(
            f"null must be one number, or have the statistic's form, {form.shapes}; got {null!r}."
        )
    return value
