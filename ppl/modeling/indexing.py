"""Find indices that are out of range. JAX would clamp them, and fit a different model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import lax

from ..errors import ModelError, first_where
from ..execution.graph import Node, Step, add, flatten

_OPT_OUT = "To clamp on purpose, write jnp.clip(index, 0, size - 1)."


def check_indices(steps: list[Step], names: dict[Node, str], case: str = "") -> None:
    """Check each index that is known. `names` label the arrays; `case` says what was assumed."""
    for step in steps:
        if step.primitive.name == "scan":
            for body, labels in _scan_bodies(step, names):
                check_indices(body, labels, case)
        for axis, index in _known_indices(step):
            size = step.inputs[0].shape[axis]
            bad = (index < 0) | (index >= size)
            if bad.any():
                where, place = first_where(bad)
                value = index[where] - size * (index[where] < 0)  # as it was before wrapping
                array = names.get(step.inputs[0], f"an array of shape {step.inputs[0].shape}")
                remedy = "Indices count from 0: subtract 1 from groups numbered from 1. "
                remedy *= int(index.max()) == size
                raise ModelError(
                    f"The index {value}{place} is out of range for {array}, which has {size} "
                    f"entries along axis {axis}{case}. {remedy}{_OPT_OUT}"
                )


def check_integer_indices(steps: list[Step], names: dict[Node, str], node: Node, end: Any) -> None:
    """Check the indices that follow from an integer parameter at one end of its support."""
    value = np.broadcast_to(np.where(np.isfinite(end), end, 0), node.shape).astype(node.dtype)
    known = {node: Node(node.shape, node.dtype, value)}
    reached = []
    for step in steps:
        if any(operand in known for operand in step.inputs):
            step = step._replace(inputs=[known.get(operand, operand) for operand in step.inputs])
            reached.append(step)
            whole = all(getattr(output.dtype, "kind", "") in ("b", "i") for output in step.outputs)
            if whole and all(operand.known for operand in step.inputs):
                outputs = [Node(output.shape, output.dtype) for output in step.outputs]
                add(step._replace(outputs=outputs), [])
                known.update(zip(step.outputs, outputs, strict=True))
    check_indices(reached, names, f", when {names[node]} is at an end of its support")


def _known_indices(step: Step) -> Iterator[tuple[int, Any]]:
    name, sizes = step.primitive.name, step.params.get("slice_sizes")
    if name == "dynamic_slice":
        pairs = [(axis, node.value) for axis, node in enumerate(step.inputs[1:]) if node.known]
    elif name == "gather" and _clamps_silently(step.params):
        axes = step.params["dimension_numbers"].start_index_map if step.inputs[1].known else ()
        pairs = [(axis, step.inputs[1].value[..., i]) for i, axis in enumerate(axes)]
    else:
        return
    yield from ((axis, index) for axis, index in pairs if sizes and sizes[axis] == 1)


def _clamps_silently(gather: dict[str, Any]) -> bool:
    if gather["mode"] == lax.GatherScatterMode.CLIP:  # as `vmap` rewrites x[i], or as asked for
        return not gather["dimension_numbers"].collapsed_slice_dims
    return bool(gather["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS)


def _scan_bodies(
    step: Step, names: dict[Node, str]
) -> Iterator[tuple[list[Step], dict[Node, str]]]:
    """A scan's body at the rows where each array of integers that it runs over is extreme."""
    body = step.params["jaxpr"]
    pairs = list(zip(step.inputs, body.in_avals, strict=True))
    rows: set[int] = set()
    for node, aval in pairs:
        if node.known and node.shape != aval.shape and node.dtype.kind == "i" and node.value.size:
            flat = (node.value.argmin(), node.value.argmax())
            rows.update(np.unravel_index(flat, node.shape)[0].tolist())
    for row in sorted(rows):
        inputs = [
            Node(aval.shape, aval.dtype, np.asarray(node.value[row]))
            if node.known and node.shape != aval.shape
            else Node(aval.shape, aval.dtype)
            for node, aval in pairs
        ]
        steps: list[Step] = []
        flatten(body, inputs, steps)
        yield (
            steps,
            {new: names[old] for new, old in zip(inputs, step.inputs, strict=True) if old in names},
        )
