"""Tensors as NumPy arrays of nodes, and the few ways in which operations combine them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from ..graph import ZERO, CannotFuse, Matrix, Node, const, node

# Narrower layers are cheaper as scalars.
_NARROWEST_ROW = 8
MOST_OPERATIONS = 20_000


def array(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    result = np.empty(len(entries), dtype=object)
    result[:] = entries
    return result.reshape(shape)


def lifted(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else array([const(value)], ())


def _whole_row(entries: np.ndarray) -> Node | None:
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
    return _whole_row(entries) or node("pack", *entries)


def _picks(row: Node, width: int) -> list[Node]:
    return [node("pick", row, detail=i) for i in range(width)]


def elementwise(formula: Callable[..., Node], *operands: Any) -> np.ndarray:
    """Apply `formula` with broadcasting, to whole rows where an operand is a layer's output."""
    arrays = np.broadcast_arrays(*map(lifted, operands))
    shape = arrays[0].shape
    width = shape[-1] if shape else 1
    results: list[Node] = []
    for lines in zip(*(a.reshape(-1, width or 1) for a in arrays), strict=True):
        if width >= _NARROWEST_ROW and any(map(_whole_row, lines)):
            results += _picks(formula(*map(_as_row, lines)), width)
        else:
            results += map(formula, *lines)
    return array(results, shape)


def reduction(
    combine: Callable[[Node, Node], Node],
    x: np.ndarray,
    dim: Any,
    keepdim: bool,
    empty: Node = ZERO,
) -> np.ndarray:
    x = lifted(x)
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = sorted(axis % x.ndim for axis in dims) if x.ndim else []
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    lines = x.transpose(kept + axes).reshape(math.prod(x.shape[axis] for axis in kept), -1)
    totals = [reduce(combine, line) if len(line) else empty for line in lines]
    shape = [1 if a in axes else n for a, n in enumerate(x.shape) if keepdim or a not in axes]
    return array(totals, shape)


def _as_matrix(weights: np.ndarray) -> Matrix | None:
    """Where `weights` lie, if they are a strided part of one captured tensor."""
    if any(w.op != "param" or w.detail[0] != weights[0, 0].detail[0] for w in weights.flat):
        return None
    places = np.array([w.detail[1] for w in weights.flat]).reshape(weights.shape)
    inputs, outputs = weights.shape
    offset = int(places[0, 0])
    down, across = int(places[1 % inputs, 0]) - offset, int(places[0, 1 % outputs]) - offset
    expected = offset + down * np.arange(inputs)[:, None] + across * np.arange(outputs)
    if min(down, across) < 0 or (places != expected).any():
        return None
    return Matrix(weights[0, 0].detail[0], offset, inputs, outputs, down, across)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    shape = (len(a), b.shape[1])
    if a.size and b.size and (b.shape[1] >= _NARROWEST_ROW or _whole_row(a[0])):
        matrix = _as_matrix(b)
        if matrix is not None:
            rows = (node("dense", _as_row(line), detail=matrix) for line in a)
            return array([pick for row in rows for pick in _picks(row, shape[1])], shape)
    if len(a) * b.size > MOST_OPERATIONS:
        raise CannotFuse(f"it multiplies matrices of shapes {a.shape} and {b.shape}")
    return array([sum(line * column, ZERO) for line in a for column in b.T], shape)


def indices(value: Any, dtype: torch.dtype = torch.int64) -> torch.Tensor:
    if any(entry.op != "const" for entry in value.flat):
        raise CannotFuse("it masks or writes at places that depend on its data")
    return torch.tensor([entry.detail for entry in value.flat]).to(dtype).view(value.shape)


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
