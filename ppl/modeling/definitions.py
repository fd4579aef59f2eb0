"""The two decorators, and the binding of data to what they define."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..data import Columns, DataArray, has_nan, intake, named_arrays, refuse_missing
from ..dist import Distribution
from ..errors import DataError, ModelError, quoted, suggest
from ..execution.options import precision, tracing
from ..supports import Support
from .context import Context, check_support
from .model import Model


class Definition:
    """A model that awaits its data. Call it with the data to get a `Model`."""

    def __init__(self, function: Callable[..., Any], supports: dict[str, Support] | None) -> None:
        functools.update_wrapper(self, function)
        self._function, self._supports = function, supports
        self._name = name_of(function)
        self._whole = inspect.signature(function)
        arguments = list(self._whole.parameters.values())
        if supports is None and not arguments:
            raise ModelError(
                f"{self._name!r} needs a first argument, as in def {self._name}(m, y)."
            )
        data = (
            arguments[1:] if supports is None else [a for a in arguments if a.name not in supports]
        )
        if any(a.kind is a.VAR_POSITIONAL or a.kind is a.POSITIONAL_ONLY for a in data):
            raise ModelError(f"{self._name!r} must take its data as named arguments, not * or /.")
        self.__signature__ = inspect.Signature(data)
        self._open = any(a.kind is a.VAR_KEYWORD for a in data)
        for name in supports or ():
            if name not in self._whole.parameters and not self._open:
                raise ModelError(
                    f"{name!r} is declared as a parameter but is not an argument of "
                    f"{self._name!r}. {suggest(name, self._whole.parameters)}"
                )

    def __call__(self, /, *args: Any, **kwargs: Any) -> Model:
        data = self._bind(args, kwargs)
        model = self._model(data)
        if any(has_nan(array) for item in data.items() for _, array in named_arrays(*item)):
            self._check_masked(model, data)
        return model

    def _model(self, data: dict[str, Any]) -> Model:
        def rebind(new: dict[str, Any]) -> Model:
            for name, value in (merged := self._bind((), data | new)).items():
                if name in new:
                    refuse_missing(name, value)
            return self._model(merged)

        model = Model(self._name, self._run, data)
        model._rebind = rebind
        return model

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        known = self.__signature__.parameters
        for name in kwargs:
            if name in (self._supports or ()):
                raise DataError(f"{name!r} is a parameter of {self._name!r}. Pass only the data.")
            if name not in known and not self._open:
                raise DataError(
                    f"{self._name!r} takes no data called {name!r}. {suggest(name, known)}"
                )
        try:
            bound = self.__signature__.bind(*args, **kwargs)
        except TypeError as error:
            raise DataError(
                f"{self._name!r} takes the data {quoted(known)}: {error}. Bind the data with a "
                f"call, as in {self._name}({', '.join(known)})."
            ) from None
        data = dict(zip(known, bound.args, strict=False)) | bound.kwargs
        return {name: take_in(name, value) for name, value in data.items()}

    def _check_masked(self, model: Model, data: dict[str, Any]) -> None:
        """Only a trace can tell whether missing values are masked."""
        if self._supports is None:
            try:
                with jax.enable_x64(jax.enable_x64.value) if tracing() else precision():
                    model._trace()
                return
            except ModelError as error:
                if "nan" not in str(error).lower():
                    raise
        for name, value in data.items():
            refuse_missing(name, value)

    def _run(self, m: Context, data: dict[str, Any]) -> None:
        data = {name: _indexable(value) for name, value in data.items()}
        if self._supports is None:
            self._function(m, **data)
        else:
            values = {name: m.param(name, support) for name, support in self._supports.items()}
            add_density(m, self._name, self._function(**values, **data))

    def __repr__(self) -> str:
        return f"<model definition {self._name}{self.__signature__}: call it with its data>"


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def take_in(name: str, value: Any) -> Any:
    """Data as arrays. Plain numbers stay plain, so that they can serve as shapes."""
    if (
        value is None
        or type(value) in (bool, int, float)
        or isinstance(value, Distribution | Support)
    ):
        return value
    if callable(value):
        return value
    value = intake(name, value)
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def _indexable(value: Any) -> Any:
    if isinstance(value, Columns):
        return Columns({name: _indexable(column) for name, column in value.items()})
    return value.view(DataArray) if isinstance(value, np.ndarray) else value


def add_density(m: Context, name: str, value: Any) -> None:
    """Add what a log-density function returned, which must be one number."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise ModelError(
            f"{name!r} must return its log-density, but returned {type(value).__name__}."
        )
    if np.size(value) != 1:
        raise ModelError(
            f"{name!r} must return one number, but returned an array of shape {np.shape(value)}. "
            "Add up the terms with .sum()."
        )
    m.factor(f"{name}()" if name in m._names else name, jnp.asarray(value).reshape(()))


def density(*misplaced: Any, **supports: Support) -> Callable[[Callable[..., Any]], Definition]:
    """Declare a log-density. Arguments named here are parameters, and the others are data.

    The function returns one number, on the parameters' own scale. The library adds Jacobians.
    """
    if misplaced or not supports:
        raise ModelError("Name the parameters and their supports: @ppl.density(mu=ppl.real()).")
    for name, support in supports.items():
        check_support(name, support)
    return lambda function: Definition(function, supports)


# `misplaced` is there only to explain a mistake, so help() does not offer it.
vars(density)["__signature__"] = inspect.Signature(
    [inspect.Parameter("supports", inspect.Parameter.VAR_KEYWORD)]
)


def model(function: Callable[..., Any]) -> Definition:
    """Declare a model term by term. The first argument is the context, and the others are data.

    The context offers `sample`, `param`, `observe`, `factor` and `record`.
    """
    return Definition(function, None)
