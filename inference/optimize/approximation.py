"""A normal distribution on the unconstrained scale that stands in for a posterior."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ppl.errors import ModelError
from ppl.execution.executor import replicate
from ppl.execution.options import float_dtype
from ppl.modeling.target import Params, Target
from ppl.variates import stream

from ..diagnostics.pareto import pareto_k
from ..results import Part, Table, element_names, estimate, rounded
from .attached import Attached

LOG_2PI = math.log(2 * math.pi)


def times(scale: Any, z: Any) -> Any:
    """`scale @ z`, where a flat `scale` stands for a diagonal matrix."""
    return scale @ z if scale.ndim == 2 else scale * z


def log_volume(scale: np.ndarray) -> float:
    """The log of the integral of a normal's kernel, for a triangular or flat `scale`."""
    diagonal = np.diag(scale) if scale.ndim == 2 else scale
    return float(np.log(diagonal).sum() + len(scale) * LOG_2PI / 2)


def lower(factor: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `factor @ factor.T`, without the rounding of that product."""
    triangle = np.transpose(np.linalg.qr(factor.T, mode="r"))
    return triangle * np.sign(np.diag(triangle))


def _draw(target: Target, mean: Array, scale: Array, words: Array, i: Array) -> Any:
    z = stream.normal(stream.child(stream.child(stream.as_key(words), 2**30), i), mean.shape)
    vector = mean + times(scale, z)
    params = target.constrain(vector)[0]
    return params | target.records(params), target.vector_log_density(vector) + z @ z / 2


@np.errstate(all="ignore")
def draw(target: Target, mean: Any, scale: Any, seed: Any, count: int) -> tuple[Params, Any]:
    """Parameters and records by name, and the log of the target over the normal at each."""
    normal = (np.asarray(x, float_dtype()) for x in (mean, scale))
    arguments = target, *normal, np.asarray(stream.key_words(seed))
    size = target.program.footprint + 64 * target.size
    values, heights = replicate(_draw, arguments, count, item_bytes=size, label="draws")
    names = (*target.free, *target.layout.records)
    return {name: values[name] for name in names}, heights.astype(float) + log_volume(scale)


def _scales(target: Target) -> list[str]:
    """For each parameter, the kind of map from its unconstrained scale."""
    return [
        type(support).__name__.lower()
        + "".join(f" {end}" for end in ("low", "high") if getattr(support, end, None) is not None)
        for support in map(target.outline, target.free)
    ]


class Approximation(Attached):
    """`result[name]` holds independent draws of a parameter or record, along a new first axis.

    Attributes:
        converged: Whether the fit that chose the normal did.
        elbo: The mean of log target less log normal: a lower bound on the log evidence.
        pareto_k: The shape of the tail of target over normal. Above 0.7, the fit is poor.
    """

    _remedy: str
    _saved: ClassVar[tuple[str, ...]] = (
        *("_values", "_parameters", "_maps", "_mean", "_scale", "_log_weights"),
        *("converged", "elbo", "pareto_k", "seed"),
    )

    @np.errstate(all="ignore")
    def __init__(
        self, target: Target, mean: Any, scale: Any, converged: bool, draws: int, seed: Any
    ) -> None:
        self._attach(target)
        self._parameters, self._maps = list(target.free), _scales(target)
        self._mean, self._scale = np.asarray(mean, float), np.asarray(scale, float)
        self.converged, self.seed, self.problems = converged, seed, []
        self._values, weights = draw(target, mean, scale, seed, draws)
        self._log_weights = weights = np.where(weights < np.inf, weights, -np.inf)
        self.elbo = estimate(weights.mean(), weights.std(ddof=1) / draws**0.5)
        self.pareto_k = float(pareto_k(weights))

    def _doubts(self) -> Iterator[str]:
        if np.isnan(self._scale).any():
            return
        weights = self._log_weights
        if lost := np.sum(weights == -np.inf):
            yield (
                f"The density is zero or NaN at {lost:,} of {len(weights):,} draws. "
                "Declare the parameters' bounds in their supports, such as ppl.positive()."
            )
        # k takes no account of scale, and can be large where the weights are all but equal.
        if self.pareto_k > 0.7 and np.mean(np.exp(weights - weights.max())) < 1 / 3:
            yield (
                f"The normal misses part of the posterior (Pareto k is {self.pareto_k:.2f}, above "
                f"0.7), so its spread and tails are unreliable. {self._remedy}"
            )

    def _params(self) -> Params:
        middle = np.argsort(self._log_weights)[len(self._log_weights) // 2]
        return {name: self._values[name][middle] for name in self._parameters}

    def _check_match(self, target: Target) -> None:
        super()._check_match(target)
        for name, own, other in zip(self._parameters, self._maps, _scales(target), strict=True):
            if own != other:
                raise ModelError(
                    f"The result was fitted with another support for {name!r} than the model "
                    "has. Pass the model that was fitted."
                )

    def _usable(self) -> np.ndarray:
        if not (rows := np.flatnonzero(self._log_weights > -np.inf)).size:
            raise ModelError(f"The approximation cannot be used. {' '.join(self.problems)}")
        return rows

    def _normal(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """The mean and lower Cholesky factor, for vectors of `target`."""
        self._check_match(target)
        self._usable()
        scale = self._scale if self._scale.ndim == 2 else np.diag(self._scale)
        return self._mean.astype(float_dtype()), scale.astype(float_dtype())

    def _starts(self, count: int, seed: Any) -> list[Params]:
        """Some of the draws at which the density is finite."""
        rng = stream.host_generator(stream.resolve_seed(seed))
        rows = self._usable()
        chosen = rng.choice(rows, count, replace=count > len(rows))
        return [{name: self._values[name][i] for name in self._parameters} for i in chosen]

    @np.errstate(all="ignore")
    def _summary(self, heading: str, figure: str) -> list[Part]:
        rows, count = [], len(self._log_weights)
        for name, values in self._values.items():
            flat = values.reshape(count, -1).astype(float)
            sds = flat.std(axis=0, ddof=1)
            columns = flat.mean(axis=0), sds, *np.quantile(flat, [0.025, 0.975], axis=0)
            labels = element_names(name, values.shape[1:])
            for label, error, *figures in zip(labels, sds / count**0.5, *columns, strict=True):
                rows.append([label, *(rounded(x, error) for x in (*figures, error))])
        heading += f", {count:,} draws" + ", not converged" * (not self.converged)
        return [
            f"{heading}\n{figure}, Pareto k {self.pareto_k:.2f}",
            Table(["", "mean", "sd", "2.5%", "97.5%", "mcse"], rows),
        ]
