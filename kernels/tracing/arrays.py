"""Tensors as NumPy arrays of nodes, and the few ways in which operations combine them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from ..graph import ZERO, CannotFuse, Matrix, Node, const, node

# Narrower layers are cheaper as scalars.
NARROWEST_ROW = 8
MOST_OPERATIONS = 20_000


def array(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    result = np.empty(len(entries), dtype=object)
    result[:] = entries
    return result.reshape(shape)


def lifted(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else array([const(value)], ())


def whole_row(entries: np.ndarray) -> Node | None:
    """The row of which `entries` are all the picks, in order."""
    if entries[0].op != "pick" or entries[0].args[0].width != len(entries):
        return None
    row = entries[0].args[0]
    picks = all(
        e.op == "pick" and e.detail == i and e.args[0] is row for i, e in enumerate(entries)
    )
    return row if picks else None


def _as_row(entries: np.ndarray) -> Node:
    if all(entry is entries[0] for entry in entries):
        return entries[0]
    return whole_row(entries) or node("pack", *entries)


def _picks(row: Node, width: int) -> list[Node]:
    return [node("pick", row, detail=i) for i in range(width)]


def elementwise(formula: Callable[..., Node], *operands: Any) -> np.ndarray:
    """Apply `formula` with broadcasting, to whole rows where an operand is a layer's output."""
    arrays = np.broadcast_arrays(*map(lifted, operands))
    shape = arrays[0].shape
    width = shape[-1] if shape else 1
    results: list[Node] = []
    for lines in zip(*(a.reshape(-1, width or 1) for a in arrays), strict=True):
        if width >= NARROWEST_ROW and any(map(whole_row, lines)):
            results += _picks(formula(*map(_as_row, lines)), width)
        else:
            results += map(formula, *lines)
    return array(results, shape)


def reduced_axes(x: np.ndarray, dim: Any) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return sorted(axis % x.ndim for axis in dims) if x.ndim else []


def reduction(
    combine: Callable[[Node, Node], Node],
    x: np.ndarray,
    dim: Any,
    keepdim: bool,
    empty: Node = ZERO,
) -> np.ndarray:
    x = lifted(x)
    axes = reduced_axes(x, dim)
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    lines = x.transpose(kept + axes).reshape(math.prod(x.shape[axis] for axis in kept), -1)
    totals = [reduce(combine, line) if len(line) else empty for line in lines]
    shape = [1 if a in axes else n for a, n in enumerate(x.shape) if keepdim or a not in axes]
    return array(totals, shape)


class Placement(NamedTuple):
    """Where a tensor lies in a captured one."""

    slot: int
    offset: int
    strides: list[int]


def strided(slot: int, places: np.ndarray) -> Placement | None:
    offset = int(places.flat[0])
    strides = [
        int(places.take(1 % n, axis).flat[0]) - offset for axis, n in enumerate(places.shape)
    ]
    steps = np.ix_(
        *(stride * np.arange(n) for stride, n in zip(strides, places.shape, strict=True))
    )
    return Placement(slot, offset, strides) if (places == sum(steps, offset)).all() else None


def layout(x: np.ndarray) -> Placement | None:
    first = x.flat[0]
    if any(entry.op != "param" or entry.detail[0] != first.detail[0] for entry in x.flat):
        return None
    return strided(first.detail[0], np.array([e.detail[1] for e in x.flat]).reshape(x.shape))


def _is_row_layer(a: np.ndarray, outputs: int) -> bool:
    return outputs >= NARROWEST_ROW or whole_row(a[0]) is not None


def layer(a: np.ndarray, matrix: Matrix) -> np.ndarray:
    slot, offset, inputs, outputs, down, across = matrix
    if _is_row_layer(a, outputs):
        rows = (node("dense", _as_row(line), detail=matrix) for line in a)
        return array([pick for row in rows for pick in _picks(row, outputs)], (len(a), outputs))
    places = offset + down * np.arange(inputs)[:, None] + across * np.arange(outputs)
    weights = [node("param", detail=(slot, place)) for place in places.ravel().tolist()]
    return _products(a, array(weights, places.shape))


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    place = layout(b) if a.size and b.size and _is_row_layer(a, b.shape[1]) else None
    if place is None or min(place.strides) < 0:
        return _products(a, b)
    return layer(a, Matrix(place.slot, place.offset, len(b), b.shape[1], *place.strides))


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(a) * b.size > MOST_OPERATIONS:
        raise CannotFuse(f"it multiplies matrices of shapes {a.shape} and {b.shape}")
    return array([sum(line * column, ZERO) for line in a for column in b.T], (len(a), b.shape[1]))


def constants(x: np.ndarray) -> np.ndarray | None:
    if any(entry.op != "const" for entry in x.flat):
        return None
    return np.array([entry.detail for entry in x.flat], float).reshape(x.shape)


class Numbering:
    """Stands numbers in for nodes, so that torch itself can say where an operation moves them."""

    def __init__(self) -> None:
        self._nodes = [ZERO]

    def numbers(self, values: np.ndarray) -> torch.Tensor:
        first = len(self._nodes)
        self._nodes.extend(values.flat)
        return torch.arange(first, len(self._nodes), dtype=torch.float64).view(values.shape)

    def nodes(self, numbers: torch.Tensor) -> np.ndarray:
        return array([self._nodes[int(n)] for n in numbers.reshape(-1).tolist()], numbers.shape)
