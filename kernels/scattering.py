"""Sums at repeated places, in the same order every time."""

from __future__ import annotations

from torch import Tensor


def added_at(total: Tensor, axis: int, places: Tensor, terms: Tensor) -> Tensor:
    """`total.index_add(axis, places, terms)`, which on a GPU would add in the order of arrival."""
    if total.is_cpu:
        return total.index_add(axis, places, terms)
    # This one sorts the places there.
    moved = total.movedim(axis, 0).index_put((places,), terms.movedim(axis, 0), accumulate=True)
    return moved.movedim(0, axis)
