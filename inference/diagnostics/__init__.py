"""How far draws and weights can be trusted. All of it is NumPy, on arrays from any source."""

from .agreement import rhat
from .correlation import autocorrelation
from .intervals import interval
from .pareto import pareto_k, pareto_smooth
from .precision import ess, mcse
from .problems import convergence_problems
from .summary import Summary, summarize

__all__ = [
    "Summary",
    "autocorrelation",
    "convergence_problems",
    "ess",
    "interval",
    "mcse",
    "pareto_k",
    "pareto_smooth",
    "rhat",
    "summarize",
]
