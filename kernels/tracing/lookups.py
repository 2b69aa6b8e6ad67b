"""Tables that are read at an index which depends on the data. No index can read outside one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..graph import ZERO, CannotFuse, Node, node, where
from .loops import entrywise, layout, nodes_of

# A table that is not a captured tensor is searched by comparisons, one for each entry.
_MOST_COMPARED = 512
Reader = Callable[..., Node]


def confined(index: Node, size: int) -> Node:
    """Within [0, size − 1], and written so that NaN gives 0."""
    return where(index > 0, where(index < size - 1, index, size - 1), 0)


def _compared(table: Any, indices: Sequence[Node]) -> Node:
    if not indices:
        return table
    value = _compared(table[0], indices[1:])
    for place in range(1, len(table)):
        value = where(indices[0] < place, value, _compared(table[place], indices[1:]))
    return value


def reader(table: np.ndarray) -> Reader:
    """From one whole number for each axis to that entry, or to the nearest one that exists."""
    place = layout(table)
    if place is None and table.size > _MOST_COMPARED:
        raise CannotFuse(
            f"it looks up in a table of {table.size} entries that it builds itself, or that holds "
            "integers; make that a floating tensor outside the function"
        )
    entries = nodes_of(table) if place is None else None

    def read(*indices: Node) -> Node:
        inside = list(map(confined, indices, table.shape))
        if place is None:
            return _compared(entries, inside)
        steps = (index * stride for index, stride in zip(inside, place.strides, strict=True))
        return node("lookup", sum(steps, ZERO) + place.offset, detail=place.slot)

    return read


def _from_the_start(index: Node, size: int) -> Node:
    return where(index < 0, index + size, index)


def index(x: np.ndarray, given: Sequence[Any]) -> np.ndarray:
    axes = [axis for axis, each in enumerate(given) if each is not None]
    indices = list(np.broadcast_arrays(*(given[axis] for axis in axes)))
    sizes, batch = [x.shape[axis] for axis in axes], indices[0].shape
    tables = np.moveaxis(x, axes, range(-len(axes), 0))
    indices = [
        entrywise(partial(_from_the_start, size=n), i) for i, n in zip(indices, sizes, strict=True)
    ]
    entries = [entrywise(reader(table), *indices) for table in tables.reshape(-1, *sizes)]
    result = np.stack(entries, -1).reshape(batch + tables.shape[: -len(axes)])
    # The axes of the indices stay where they were, unless a slice lay between them.
    first = axes[0] if axes[-1] - axes[0] == len(axes) - 1 else 0
    return np.moveaxis(result, range(len(batch)), range(first, first + len(batch)))


def _gather(x: np.ndarray, dim: int, indices: np.ndarray, sparse_grad: bool = False) -> np.ndarray:
    tables, indices = np.moveaxis(x, dim, -1), np.moveaxis(indices, dim, -1)
    lines = tables[tuple(map(slice, indices.shape[:-1]))].reshape(-1, tables.shape[-1])
    if (lines == lines[0]).all():
        return np.moveaxis(entrywise(reader(lines[0]), indices), -1, dim)
    entries = list(map(entrywise, map(reader, lines), indices.reshape(len(lines), -1)))
    return np.moveaxis(np.stack(entries).reshape(indices.shape), -1, dim)


def _search(
    knots: np.ndarray, x: Any, right: bool = False, side: str | None = None, **rest: Any
) -> np.ndarray:
    """Bisection. As in torch, NaN comes after every knot."""
    if knots.ndim != 1 or rest.get("sorter") is not None:
        raise CannotFuse("it searches in more than one sorted sequence, or through a sorter")
    read, above = reader(knots), partial(node, "lt" if right or side == "right" else "le")

    def position(value: Node) -> Node:
        passed = ZERO
        for power in reversed(range(len(knots).bit_length())):
            trial = passed + 2**power
            passed = where((trial > len(knots)) | above(value, read(trial - 1)), passed, trial)
        return passed

    return entrywise(position, x)


# In place of the rules for indices that are known while tracing.
BY_DATA: dict[str, Callable[..., np.ndarray]] = {
    "index": index,
    "index_select": lambda x, dim, indices: index(
        x, [None] * (dim % x.ndim) + [indices.reshape(-1)]
    ),
    "gather": _gather,
}
RULES: dict[str, Callable[..., Any]] = {
    "searchsorted": _search,
    "bucketize": lambda x, knots, **options: _search(knots, x, **options),
    "take": lambda x, indices: index(x.reshape(-1), [indices]),
}
