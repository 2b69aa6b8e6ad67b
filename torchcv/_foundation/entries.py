"""Which entries of a square matrix are wanted."""

from __future__ import annotations

from torch import Tensor

from . import arguments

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


def outer(u: Tensor, v: Tensor) -> Tensor:
    """All products of (..., m) and (..., n), as (..., m·n)."""
    return (u[..., :, None] * v[..., None, :]).flatten(-2)


def products(entries: str, u: Tensor, v: Tensor) -> Tensor:
    """These `entries` of `outer`, at the cost of those alone."""
    if entries == "all":
        return outer(u, v)
    return u * v if entries == "diagonal" else (u * v).mean(-1, keepdim=True)
