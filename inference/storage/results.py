"""`save` and `load`."""

import importlib
import os
from typing import Any

from ppl.errors import DataError, ModelError

from ..mcmc.checkpoint import merged
from ..results.report import KINDS, Result
from . import archive, journal
from .encoding import restore


def save(result: Result, path: str | os.PathLike[str]) -> None:
    state = result._state()
    with archive.replacing(archive.as_path("path", path)) as file:
        archive.write(file, result._kind, state)


def import_families() -> None:
    """Fill `KINDS`. A kind of result enters it only when its module is imported."""
    package = importlib.import_module("..", __package__)
    for name in package.__all__:
        getattr(package, name)


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Read a result that `save` wrote, or the fit that a checkpoint holds so far.

    A file holds no code. For what needs the model, such as `extend`, `predict` or `loo`, pass it
    again with its data as `model`; one that differs is refused.
    """
    path = archive.as_path("path", path)
    import_families()
    with path.open("rb") as file:
        if unchecked := journal.is_journal(file):
            kind, state = "fit", merged(journal.read(file, path), path)[0]
        else:
            kind, state = archive.read(file, path)
    if kind not in KINDS:
        raise DataError(
            f"{path} holds a result of the kind {kind!r}, which is newer than this release of "
            "ppl-jax. Upgrade ppl-jax."
        )
    with archive.blaming(path):
        result: Any = restore(kind, state, None)
        if unchecked:
            result.problems = result._examine()
    if model is None:
        return result
    try:  # a second time, so that the model's faults are not laid on the file
        return restore(kind, state | {"problems": result.problems}, model)
    except ModelError as error:
        raise ModelError(f"The model does not suit {path}. {error}") from error
