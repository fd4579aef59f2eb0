"""`sample`: from a target and a kernel to draws."""

from collections.abc import Sequence
from typing import Any

from ppl.errors import ModelError, check_count
from ppl.execution.options import scoped
from ppl.execution.progress import Progress
from ppl.modeling.bare import as_model, as_params
from ppl.modeling.model import Model
from ppl.variates import stream

from .fit import Fit, find_problems
from .kernels.binding import bind
from .kernels.contract import Kernel
from .kernels.gibbs import Gibbs
from .kernels.random_walk import RandomWalk
from .run import Job, Run


@scoped
def sample(
    target: Any,
    kernel: Kernel | None = None,
    *,
    init: Any = None,
    starts: Sequence[Any] | None = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    thin: int = 1,
    seed: Any = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
) -> Fit:
    """Draw from a posterior by Markov chain Monte Carlo.

    Args:
        target: A `Model`, or a bare log-density function of one argument.
        kernel: The transition. If left out, one that suits the model: see `fit.plan`.
        init: Where chains start. For a model, a dict of some or all parameters; the rest start
            at random. A bare function needs it for its shape, and the chains then spread out
            around it.
        starts: A start for each chain, in place of `init`. They are used exactly as given.
        warmup: Steps of tuning, which are not kept.
        draws: Draws kept from each chain, one after every `thin` steps.
        seed: An integer or a JAX key. If left out, a fresh one is recorded as `fit.seed`.
        progress: Whether to show a progress bar. By default, only on long work.
        vectorize: Whether chains run under one `vmap`, or each on a thread. By default they are
            vectorised on an accelerator.
    """
    chains, draws = check_count("chains", chains), check_count("draws", draws)
    warmup, thin = check_count("warmup", warmup, 0), check_count("thin", thin)
    seed = stream.resolve_seed(seed)
    model, job = prepare(target, kernel, init, starts, chains)
    job.disperse &= warmup > 0
    run = Run([job], seed, warmup, thin, vectorize)
    store = run.allocate(draws)
    with Progress(chains * (warmup + draws), "sampling", progress) as bar:
        run.start()
        run.warm_up(bar)
        run.collect(store, bar)
    layout = job.target.layout
    values = {name: store[0][name] for name in (*layout.parameters, *layout.records)}
    fit = Fit(model, values, store[1], run.plan(0), seed)
    return fit._report(*find_problems(job.target, values, store[1]))


def prepare(
    target: Any, kernel: Kernel | None, init: Any, starts: Sequence[Any] | None, chains: int
) -> tuple[Model, Job]:
    """Trace the target, bind the kernel and check the starts."""
    if starts is not None:
        if init is not None:
            raise ValueError("Pass init (one start) or starts (one for each chain), not both.")
        if not hasattr(starts, "__len__") or isinstance(starts, dict) or len(starts) != chains:
            raise ValueError(f"starts must list one start for each of the {chains} chains.")
    on_vectors = kernel is None or getattr(kernel, "unconstrained", False) is True
    model = as_model(target, init if starts is None else starts[0], integers=not on_vectors)
    traced = model._trace()
    if starts is not None:
        given = [as_params(model, traced, start, f"starts[{i}]") for i, start in enumerate(starts)]
        if any(start.keys() != given[0].keys() for start in given):
            raise ModelError("Every one of the starts must give the same names.")
    elif isinstance(init, list) and not traced.layout.bare:
        raise ModelError("init must be a dict. For a start for each chain, pass starts=[...].")
    else:
        given = [{} if init is None else as_params(model, traced, init, "init")] * chains
    if kernel is None:
        kernel = Gibbs() if traced.discrete else RandomWalk()
    disperse = traced.layout.bare and on_vectors and starts is None
    return model, Job(bind(kernel, traced), traced, given, disperse)
