"""Reasons to distrust a set of chains, as plain sentences that each give a remedy."""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .blocks import Array, as_named_draws
from .findings import RHAT_LIMIT, examine, least_ess
from .labels import name_worst
from .precision import ESS_DRAWS

# Up to these sizes every R-hat over the limit is reported. Beyond them, some would be by chance.
_STRICT_QUANTITIES = 60
_STRICT_CHAINS = 4


def convergence_problems(
    draws: Mapping[str, ArrayLike], *, may_be_constant: Collection[str] = ()
) -> list[str]:
    """What is wrong with a dict of arrays of shape (chains, draws, ...). Empty if nothing is.

    Names in `may_be_constant` are not faulted for standing still, unless their chains disagree.
    """
    if isinstance(may_be_constant, str):
        raise ValueError(f"may_be_constant must hold names: write [{may_be_constant!r}].")
    arrays = as_named_draws(draws)
    sizes = [math.prod(array.shape[2:]) for array in arrays.values()]
    if not sum(sizes):
        return []
    chains, length = next(iter(arrays.values())).shape[:2]
    problems = []
    if length < ESS_DRAWS:
        problems.append(
            f"Too few draws to judge convergence: {length} per chain, where the checks need at "
            f"least {ESS_DRAWS}. Take several hundred draws or more."
        )
    if length:
        slack = np.repeat(
            [_rounding(a) if name in may_be_constant else np.nan for name, a in arrays.items()],
            sizes,
        )
        # A long recorded vector must not loosen the check of a few parameters.
        peers = np.where(np.isnan(slack), np.isnan(slack).sum(), len(slack))
        strict = (peers <= _STRICT_QUANTITIES) & (1 < chains <= _STRICT_CHAINS)
        found = examine(list(arrays.values()), slack, strict)
        problems.extend(_movement_problems(arrays, found, chains, length))
        problems.extend(_mixing_problems(arrays, found, chains, length))
    return problems


def _rounding(array: Array) -> float:
    """How much a computed constant, such as the diagonal of a correlation matrix, can vary."""
    return 8 * float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0


def _movement_problems(
    arrays: dict[str, Array], found: Array, chains: int, length: int
) -> Iterator[str]:
    bad, frozen = found["not_finite"], found["frozen"]
    if bad.any():
        yield (
            f"Some draws of {name_worst(arrays, bad > 0, bad)[0]} are not finite (as many as "
            f"{bad.max():,} of {chains * length:,} are NaN or infinite). Look for an overflow, a "
            "division by zero or an improper posterior."
        )
    remedy = (
        "The proposals were probably all rejected: use a smaller step or a longer warm-up, and "
        "check the starting point."
    )
    if (everywhere := frozen == chains).any():
        names, _ = name_worst(arrays, everywhere, frozen)
        yield f"{names} never moved in {length:,} draws. {remedy}"
    if (partly := (frozen > 0) & ~everywhere).any():
        names, row = name_worst(arrays, partly, frozen)
        yield f"{names} never moved in {frozen[row]} of the {chains} chains. {remedy}"


def _mixing_problems(
    arrays: dict[str, Array], found: Array, chains: int, length: int
) -> Iterator[str]:
    drift = found["drift"]
    apart = found["apart"] & ~drift
    measure = "R-hat" if chains > 1 else "R-hat between its halves"
    who = "The chains disagree" if chains > 1 else "The two halves of the chain disagree"
    wordings = [
        (
            drift,
            "The draws of {names} drift without settling ({figure}). The posterior may be "
            "improper: check that every parameter has a proper prior or is pinned down by the "
            "data. If it is proper, the sampler is too slow: run a longer warm-up and more draws.",
        ),
        (
            apart,
            "The chains sit in separate places for {names} ({figure}). The posterior may have "
            "several modes, and the share of chains in each says nothing of its mass. Look at the "
            "chains one by one, then remove any symmetry (by ordering a mixture's components, "
            "say) or use a sampler that can cross between modes.",
        ),
        (
            found["disagree"] & ~drift & ~apart,
            who + " about {names} ({figure}). Run a longer warm-up and more draws, or "
            "reparameterise the model.",
        ),
    ]
    for chosen, wording in wordings:
        if chosen.any():
            names, row = name_worst(arrays, chosen, found["rhat"])
            verb = "reaches" if chosen.sum() > 1 else "is"
            value = found["rhat"][row]
            digits = 3 if round(value, 3) > RHAT_LIMIT else 5
            figure = f"{measure} {verb} {value:.{digits}f}, above the limit of {RHAT_LIMIT}"
            yield wording.format(names=names, figure=figure)

    # More draws are no remedy for chains that are frozen or in separate places.
    if (low := (found["ess"] < least_ess(chains)) & ~apart & (found["frozen"] == 0)).any():
        names, row = name_worst(arrays, low, -found["ess"])
        figure = found["ess"][row]
        digits = 0 if round(figure) < least_ess(chains) else 2
        factor = math.ceil(1.5 * least_ess(chains) / figure)
        yield (
            f"The effective sample size is too low for {names} "
            f"({'tail' if found['tail'][row] else 'bulk'} ESS "
            f"{'falls to' if low.sum() > 1 else 'is'} {figure:.{digits}f}, where "
            f"{least_ess(chains)} is needed), so estimates and their errors are unreliable. Take "
            f"{factor * length:,} or more draws per chain, or reparameterise the model."
        )
