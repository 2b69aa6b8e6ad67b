"""Shares out the terms of a sweep among threads, so that no two of them add to one place.

Where terms meet at a place, one thread computes all of them in turn. So a pair is computed once for
each of its ends, but there are no atomic sums, and a run is the same every time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..graph import Node
from ..sweeps import Sweep, Write
from ..tables import Table


class Segments:
    """The terms in the `order` of their places, and those places, the busiest first."""

    def __init__(self, places: Table) -> None:
        counts = np.bincount(places.values)
        self.order = np.argsort(places.values, kind="stable")
        self.targets = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        self.depths, self.starts = counts[self.targets], (counts.cumsum() - counts)[self.targets]

    def terms(self, lanes: int) -> int:
        """With those that are computed in vain, beside a busier place."""
        return lanes * int(self.depths[::lanes].sum())


class Pass(NamedTuple):
    writes: list[Write]
    # Without them, a thread takes one term at a time.
    segments: Segments | None


def is_total(write: Write) -> bool:
    return write.combines and write.places.stride == 0 and len(write.places) > 1


def passes(sweep: Sweep) -> list[Pass]:
    groups: dict[Table | None, list[Write]] = {}
    for write in sweep.writes:
        meets = write.combines and write.places.repeats and not is_total(write)
        groups.setdefault(write.places.shifted[1] if meets else None, []).append(write)
    return [Pass(writes, Segments(key) if key else None) for key, writes in groups.items()]


def rounds(writes: list[Write]) -> list[list[int]]:
    """The numbers of the writes, in groups within which no two touch the same place."""
    groups: list[tuple[list[int], dict[Node, np.ndarray]]] = []
    for number, (array, places, _, _) in enumerate(writes):
        free = (g for g in groups if array not in g[1] or not g[1][array][places.values].any())
        if (group := next(free, None)) is None:
            groups.append(group := ([], {}))
        group[0].append(number)
        group[1].setdefault(array, np.zeros(array.count, bool))[places.values] = True
    return [numbers for numbers, _ in groups]
