"""Shares out the terms of a sweep among threads, so that no two of them add to one place.

Where terms meet at a place, one thread computes all of them in turn. So a pair is computed once for
each of its ends, but there are no atomic sums, and a run is the same every time.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..graph import Node
from ..sweeps import Sweep, Write
from ..tables import Table


class Segments:
    """The places that terms go to, the busiest first, in groups that the `lanes` take at a time.

    A place's terms lie `width` apart in `order`, from its entry of `starts` on. So at each turn the
    lanes read side by side. A place that has run out of terms repeats its last.
    """

    def __init__(self, places: Table, lanes: int) -> None:
        counts, self._lanes = np.bincount(places.values), lanes
        self.targets = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        self.depths, self.width = counts[self.targets], min(lanes, len(self.targets))
        self.starts, self._places = self.laid_out(self.depths[::lanes], self.width), places
        self._firsts = (counts.cumsum() - counts)[self.targets]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Segments) and other._places == self._places

    def __hash__(self) -> int:
        return hash(self._places)

    def laid_out(self, turns: np.ndarray, width: int) -> np.ndarray:
        """Where each place begins, if the groups have so many `turns`."""
        group, lane = np.divmod(np.arange(len(self.targets)), self._lanes)
        return width * (turns.cumsum() - turns)[group] + lane

    @cached_property
    def order(self) -> np.ndarray:
        terms, groups = np.argsort(self._places.values, kind="stable"), []
        for first in range(0, len(self.targets), self._lanes):
            own = np.minimum(first + np.arange(self.width), len(self.targets) - 1)
            turns = np.minimum(np.arange(self.depths[first])[:, None], self.depths[own] - 1)
            groups.append(terms[self._firsts[own] + turns].ravel())
        return np.concatenate(groups)

    def for_each_place(self, table: Table) -> Table | None:
        """Its entry for each of the places, if all terms of a place have the same."""
        entries = np.zeros(self.targets.max() + 1, np.int32)
        entries[self._places.values] = table.values
        stays = np.array_equal(entries[self._places.values], table.values)
        return Table(entries[self.targets]) if stays else None

    @property
    def terms(self) -> int:
        """With those that are computed in vain, beside a busier place."""
        return self._lanes * int(self.depths[:: self._lanes].sum())


class Pass(NamedTuple):
    writes: list[Write]
    # Without them, a thread takes one term at a time.
    segments: Segments | None


def is_total(write: Write) -> bool:
    return write.combines and write.places.stride == 0 and len(write.places) > 1


def passes(sweep: Sweep, lanes: int) -> list[Pass]:
    groups: dict[Table | None, list[Write]] = {}
    for write in sweep.writes:
        meets = write.combines and write.places.repeats and not is_total(write)
        groups.setdefault(write.places.shifted[1] if meets else None, []).append(write)
    return [Pass(writes, Segments(key, lanes) if key else None) for key, writes in groups.items()]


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
