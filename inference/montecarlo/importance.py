"""Importance sampling: draw from a proposal, and weight each draw by target over proposal."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppl import dist
from ppl.errors import ModelError, check_count, quoted
from ppl.execution.executor import replicate
from ppl.execution.loops import pytree
from ppl.execution.options import float_dtype, scoped
from ppl.execution.program import lift
from ppl.modeling.bare import as_model, as_params
from ppl.modeling.target import Params, Target
from ppl.variates import stream

from ..optimize.modes import find_modes
from ..proposals import Joint, is_distribution, uncovered
from .weighted import Importance

DEGREES = 5.0  # of freedom: tails that outlast any exponential's, at little cost near the mode
STARTS = 4


@pytree
class Given:
    """The user's proposal, as a program from a key to a point and its log-density."""

    program: Callable[[Array], tuple[Any, Array]]

    def draw(self, target: Target, key: Array) -> tuple[Params, Array, Array]:
        """Params, and the log-densities of target and proposal there."""
        point, log_q = self.program(key)
        return target.unpack(point), target(point), log_q


@pytree
class Fitted:
    """A multivariate t on the unconstrained scale."""

    centre: Any
    factor: Any
    log_det: Any

    def draw(self, target: Target, key: Array) -> tuple[Params, Array, Array]:
        size = len(self.centre)
        noise = stream.normal(key, (size + int(DEGREES),))
        z = noise[:size] / jnp.sqrt(jnp.mean(noise[size:] ** 2))
        power = (DEGREES + size) / 2
        constant = (
            math.lgamma(power) - math.lgamma(DEGREES / 2) - size / 2 * math.log(DEGREES * math.pi)
        )
        log_q = constant - self.log_det - power * jnp.log1p(z @ z / DEGREES)
        vector = self.centre + self.factor @ z
        return target.constrain(vector)[0], target.vector_log_density(vector), log_q


def _weigh(target: Target, proposal: Given | Fitted, words: Array, i: Array) -> Any:
    params, log_p, log_q = proposal.draw(target, stream.child(stream.as_key(words), i))
    return params, jnp.where(log_p == -jnp.inf, -jnp.inf, log_p - log_q)


@scoped
def importance(
    target: Any,
    proposal: Any = None,
    *,
    init: Any = None,
    draws: int = 10_000,
    seed: Any = None,
    progress: bool | None = None,
) -> Importance:
    """Weighted draws from a target, for expectations and for its normalising constant.

    Args:
        target: A `Model`, a distribution, or a bare log-density function of one argument.
        proposal: A distribution on the parameter's own scale, or a dict with one for each. If
            left out, a multivariate t is fitted at the mode, on the unconstrained scale.
        init: Where the search for the mode starts. A bare function with no proposal needs it.
        seed: An integer or a JAX key. If left out, a fresh one is recorded on the result.
    """
    draws, seed = check_count("draws", draws, 2), stream.resolve_seed(seed)
    words = np.asarray(stream.key_words(seed))
    point = init if init is not None or proposal is None else _point_of(proposal)
    model = as_model(target, point, integers=init is None)
    traced = model._trace()
    if proposal is None:
        given = {} if init is None else as_params(model, traced, init, "init")
        source, plan, problems = _fit(traced, given, words)
    else:
        source, plan, problems = _adopt(traced, proposal)
    size = traced.program.footprint + 64 * traced.size
    params, log_weights = replicate(
        _weigh, (traced, source, words), draws, item_bytes=size, label="draws", progress=progress
    )
    return Importance(traced, params, log_weights, plan, seed, problems)


def _point_of(proposal: Any) -> Any:
    def describe(part: Any) -> jax.ShapeDtypeStruct:
        if not isinstance(part, dist.Distribution):
            raise ModelError(
                "proposal must be a distribution from ppl.dist, or a dict of them; "
                f"got {proposal!r}."
            )
        return jax.ShapeDtypeStruct(part.support.shape, part.support.dtype)

    return jax.tree.map(describe, proposal, is_leaf=is_distribution)


def _adopt(target: Target, proposal: Any) -> tuple[Any, str, list[str]]:
    joint = Joint(proposal, target.pack(target.example()), "The proposal")

    def draw(key: Array) -> tuple[Any, Array]:
        point = joint.sample(key)
        return point, joint.log_prob(point)

    source = Given(lift(draw, stream.example_key(), what="The proposal"))
    if not (names := uncovered(joint, target)):
        return source, "the given proposal", []
    problem = (
        f"The proposal never reaches part of the support of {quoted(names)}, so estimates leave "
        "that part out. Widen the proposal, or narrow the support."
    )
    # A bare function declares no support, so the proposal's may be just what is meant.
    return (
        source,
        "the given proposal, over its support only",
        [] if target.layout.bare else [problem],
    )


def _fit(target: Target, given: Params, words: Any) -> tuple[Any, str, list[str]]:
    if target.discrete:
        raise ModelError(
            f"A proposal can be fitted only to continuous parameters, and "
            f"{quoted(target.discrete)} takes whole numbers. Pass a dict of distributions as the "
            "proposal, or use sample."
        )
    best, *others = find_modes(target, given, words, STARTS)
    problems = []
    if not best.found:
        problems.append(
            "The search found no mode at which to fit the proposal. The posterior may be improper "
            "or shaped like a funnel: check the priors, reparameterise, or pass a proposal."
        )
    elif any(mode.log_mass > best.log_mass - 7 for mode in others):
        problems.append(
            "The target has more than one mode with real mass, and the proposal is fitted at only "
            "one. Pass a proposal that covers them all, such as a Mixture."
        )
    log_det = np.asarray(best.log_mass - best.height, float_dtype())
    plan = f"a t({DEGREES:g}) proposal fitted at the mode"
    return Fitted(best.vector, best.factor, log_det), plan, problems
