"""The problems of a run of chains, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..diagnostics import convergence_problems, ebfmi

MANY_INTEGERS = 32


def _gradient_problems(stats: dict[str, Any], mixed: bool) -> Iterator[str]:
    total = stats["accept"].size
    # Where chains mix well, one in 2,000 is too rare to bias what the draws can resolve.
    if (count := int(np.sum(stats.get("diverging", 0)))) > mixed * total / 2000:
        yield (
            f"{count:,} of {total:,} draws followed a divergence: the posterior has a region too "
            "sharply curved to enter, so estimates may be biased. Write a hierarchical model in "
            "non-centred form (theta = mu + tau * z), declare any hard limit as a support, or "
            "raise target_accept."
        )
    if (count := int(np.sum(stats.get("saturated", 0)))) > total / 10:
        yield (
            f"{count:,} of {total:,} trajectories were cut short by max_depth, so chains move "
            "slowly. Check for a parameter that is not identified, or raise max_depth."
        )
    judged = "energy" in stats and stats["energy"].shape[1] >= 100
    if judged and (lowest := np.min(ebfmi(stats["energy"]))) < 0.2:
        yield (
            f"The energy changes too little from draw to draw (E-BFMI is {lowest:.2f}, under 0.2), "
            "so the tails may be unexplored. Use a non-centred form or lighter-tailed priors."
        )


def find_problems(
    parameters: dict[str, Any], draws: dict[str, Any], stats: dict[str, Any]
) -> Iterator[str]:
    """`parameters` is from `outline_of`. Some of them may not have been kept."""
    if count := int(np.sum(stats.get("nan", 0))):
        yield (
            f"The log-density or the proposal's density was NaN or +inf at {count:,} proposals, "
            "which were rejected, so the draws leave that region out. If it should be left out, "
            "say so with a support or return -inf there; otherwise look for a log, root or "
            "division that fails."
        )
    if count := int(np.sum(~(stats["log_density"] > -np.inf))):
        yield (
            f"The log-density is -inf or NaN at {count:,} of the draws, so the kernel does not "
            "match the model. Check any conditional or kernel that you wrote."
        )
    free = [name for name in parameters if name in draws]
    discrete = [name for name in free if parameters[name]["discrete"]]
    constant = records = [name for name in draws if name not in free]
    signs = [draws[name] for name in free] + [stats["log_density"]] * (free != list(parameters))
    if moved := any(np.any(x != x[:, :1]) for x in signs):
        constant = [*records, *discrete, *(name for name in free if parameters[name]["joint"])]
    # Among many indicators some are always nearly constant, and so look unconverged. They are
    # judged together, by their mean and by the log-density.
    many = [name for name in discrete if draws[name][0, 0].size > MANY_INTEGERS]
    watched = {name: x for name, x in draws.items() if name not in many}
    pooled = {f"mean({n})": draws[n].mean(axis=tuple(range(2, draws[n].ndim))) for n in many}
    pooled |= {"the log-density": stats["log_density"]} if many or len(signs) > len(free) else {}
    mixing = convergence_problems(
        watched | pooled, may_be_constant=(*constant, *pooled) if moved else constant
    )
    yield from _gradient_problems(stats, not mixing)
    yield from mixing
