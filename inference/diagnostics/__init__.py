"""How far draws and weights can be trusted. All of it is NumPy, on arrays from any source."""

from .agreement import rhat
from .comparison import compare
from .correlation import autocorrelation
from .crossvalidation import loo
from .exploration import ebfmi, esjd, riemann_sum
from .intervals import interval
from .pareto import pareto_k, pareto_limit, pareto_smooth
from .precision import ess, mcse
from .problems import convergence_problems
from .runlength import raftery_lewis
from .stationarity import geweke, interval_ratio, ks_blocks
from .summary import summarize

__all__ = [
    "autocorrelation",
    "compare",
    "convergence_problems",
    "ebfmi",
    "esjd",
    "ess",
    "geweke",
    "interval",
    "interval_ratio",
    "ks_blocks",
    "loo",
    "mcse",
    "pareto_k",
    "pareto_limit",
    "pareto_smooth",
    "raftery_lewis",
    "rhat",
    "riemann_sum",
    "summarize",
]
