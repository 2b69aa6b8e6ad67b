"""Where a call stands against its `max_seconds`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from .._call import Call


class Timetable(NamedTuple):
    call: Call
    seconds: float

    def until(self, seconds_of: Callable[[float], float]) -> AbstractContextManager[None]:
        """A deadline, as a function of `max_seconds`."""
        return self.call.until(seconds_of(self.seconds))

    def past(self, share: float) -> bool:
        """By this process's own clock, and of the time that compiling has left."""
        working = self.call.working_seconds
        return working > share * (self.seconds - (self.call.seconds - working))

    def all_past(self, share: float) -> bool:
        """The same answer in every process, all of which must ask."""
        return self.call.team.broadcast(self.past(share))
