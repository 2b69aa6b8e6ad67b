"""Tables that are known while tracing: where a loop over an index reads and writes."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np


class Table:
    """Places, or constants. Tables with the same entries are equal, so loops share their work."""

    def __init__(self, values: np.ndarray) -> None:
        kind = np.float64 if values.dtype.kind == "f" else np.int32
        self.values: np.ndarray = np.array(values, kind).reshape(-1)
        self._digest = self.values.dtype.char + hashlib.sha256(self.values.data).hexdigest()

    @classmethod
    def counting(cls, count: int) -> Table:
        return cls(np.arange(count))

    def __len__(self) -> int:
        return len(self.values)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and other._digest == self._digest

    def __repr__(self) -> str:
        return self._digest

    @property
    def first(self) -> int:
        return int(self.values[0])

    @cached_property
    def stride(self) -> int | None:
        """The distance between places, if it is always the same and needs no table."""
        gaps = np.diff(self.values)
        return None if (gaps != gaps[:1]).any() else int(gaps[:1].sum())

    @cached_property
    def shifted(self) -> tuple[int, Table]:
        """The least place, and the rest from there: all coordinates of a particle share that."""
        least = int(self.values.min())
        return least, Table(self.values - least)

    @cached_property
    def repeats(self) -> bool:
        return bool(np.bincount(self.values).max() > 1)


@dataclass(frozen=True)
class Scatter:
    """Each argument's terms go to the places in its table, and are summed there.

    With `largest`, a place keeps its largest term instead.
    """

    count: int
    tables: tuple[Table, ...]
    largest: bool = False

    @property
    def empty(self) -> float:
        """What a place without terms holds."""
        return -np.inf if self.largest else 0.0

    @cached_property
    def only_moves(self) -> bool:
        """Whether no place gets more than one term."""
        if self.terms > self.count:
            return False
        return not Table(np.concatenate([table.values for table in self.tables])).repeats

    @property
    def terms(self) -> int:
        return sum(map(len, self.tables))
