"""Maximum likelihood and posterior modes: a point estimate, with errors from the curvature."""

from collections.abc import Sequence
from typing import Any, TypeVar

from ppl.execution.options import tracing

from ..resampling.nesting import entry
from .optimum import Likelihood, Optimum
from .search import STEPS, Search, prepare
from .surface import misplaced_priors
from .trouble import examine

R = TypeVar("R", bound=Optimum)


@entry
def mle(
    target: Any,
    *,
    init: Any = None,
    starts: Sequence[Any] | None = None,
    restarts: int | None = None,
    optimizer: Any = None,
    steps: int = STEPS,
    seed: Any = None,
) -> Likelihood:
    """Maximise the likelihood: every `m.observe` and `m.factor`, and no term of `m.sample`.

    It also runs in traced code, such as a bootstrap statistic, where a fit that fails is NaN.

    Args:
        target: A `Model`, or a bare log-likelihood function of one argument.
        init: Where to start: a dict of some or all parameters, or an earlier fit. A bare function
            needs it for its shape.
        starts: A list of starts, in place of `init`. The best maximum is returned.
        restarts: How many random starts to add. By default 7; or none if a start is given, or
            in traced code.
        optimizer: An Optax optimiser to run from each start. L-BFGS then finishes the climb.
        steps: The most steps that an optimiser takes from each start.
        seed: For the random starts. If left out, a fresh one is recorded on the result.
    """
    search = prepare("mle", target, init, seed, starts, restarts, optimizer, steps, priors=False)
    return _fit(Likelihood, search)


@entry
def posterior_mode(
    target: Any,
    *,
    init: Any = None,
    starts: Sequence[Any] | None = None,
    restarts: int | None = None,
    optimizer: Any = None,
    steps: int = STEPS,
    seed: Any = None,
) -> Optimum:
    """Maximise the posterior density on the parameters' own scale, so with no Jacobian.

    The arguments are as for `mle`.
    """
    search = prepare("posterior_mode", target, init, seed, starts, restarts, optimizer, steps)
    return _fit(Optimum, search)


def _fit(kind: type[R], search: Search) -> R:
    if tracing():
        return kind(search.surface.target, search.traced(), search.seed)
    best, problems = examine(search, search.peaks())
    if not search.surface.priors:
        problems += misplaced_priors(search.surface.target.layout)
    return kind(search.surface.target, best, search.seed)._report(*problems)
