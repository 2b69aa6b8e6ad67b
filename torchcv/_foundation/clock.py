"""Deadlines, which end whatever work is under way at its next heartbeat."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

from ..kernels import Phase


class OutOfTime(BaseException):
    """Like Ctrl-C it is no `Exception`, so that code which tries a user's function lets it pass.

    Attributes:
        activity: the phases that were under way, in words.
        shared: whether the other processes of the call know.
    """

    def __init__(self, activity: str, shared: bool = False) -> None:
        super().__init__(activity)
        self.activity, self.shared = activity, shared


def in_words(phases: Sequence[Phase]) -> str:
    return ": ".join(dict.fromkeys(phase.name for phase in phases)) or "planning"


class Clock:
    """Holds the earliest of the deadlines that are open."""

    def __init__(self) -> None:
        self._deadline = math.inf

    def check(self, phases: Sequence[Phase]) -> None:
        if time.perf_counter() > self._deadline:
            raise OutOfTime(in_words(phases))

    @contextlib.contextmanager
    def until(self, deadline: float) -> Iterator[None]:
        """`deadline` is a reading of `time.perf_counter`."""
        outer, self._deadline = self._deadline, min(self._deadline, deadline)
        try:
            yield
        finally:
            self._deadline = outer
