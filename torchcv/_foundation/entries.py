"""Which entries of a square matrix are wanted."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from torch import Tensor

from . import arguments

Matrices = TypeVar("Matrices", np.ndarray, Tensor)
ENTRIES = ("all", "diagonal", "mean-diagonal")


def shape_of(entries: str, left: tuple[int, ...], right: tuple[int, ...]) -> tuple[int, ...]:
    """Of the result, for the user's argument `entries` and observables of these shapes."""
    if arguments.choice("entries", entries, ENTRIES) == "all":
        return left + right
    if left != right:
        raise ValueError(
            f"entries={entries!r} needs a square matrix, and so f and g of one shape, found "
            f"{left} and {right}"
        )
    return left if entries == "diagonal" else ()


def products(entries: str, u: Tensor, v: Tensor) -> Tensor:
    """These `entries` of all products of (..., m) and (..., n), flat, at their own cost alone."""
    if entries == "all":
        return (u[..., :, None] * v[..., None, :]).flatten(-2)
    return u * v if entries == "diagonal" else (u * v).mean(-1, keepdim=True)


def of_matrices(matrices: Matrices, entries: str) -> Matrices:
    """Those `entries` of the last two axes."""
    if entries == "all":
        return matrices
    diagonal = matrices.diagonal(0, -2, -1)
    return diagonal if entries == "diagonal" else diagonal.mean(-1)
