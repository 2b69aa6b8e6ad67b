"""What the user asks for: a tolerance and a deadline."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from .._estimators.problem import Problem
from .._foundation import arguments
from .._foundation.call import Call
from .._foundation.clock import OutOfTime
from .decisions import advice, budget

DEFAULT_SECONDS = 180.0
# Stands for an infinite ratio, so that plans can still be compared.
_LARGEST_RATIO = 1e12


class Goal(NamedTuple):
    """stderr + bias ≤ atol + rtol·magnitude, within `seconds`."""

    rtol: float
    atol: float
    seconds: float

    @classmethod
    def of(cls, rtol: float, atol: float, max_seconds: float | None) -> Goal:
        """From the user's arguments."""
        rtol, atol = (
            arguments.positive(name, value, or_zero=True)
            for name, value in (("rtol", rtol), ("atol", atol))
        )
        if not rtol and not atol:
            raise ValueError("rtol or atol must be positive, found both zero")
        seconds = DEFAULT_SECONDS if max_seconds is None else max_seconds
        return cls(rtol, atol, arguments.positive("max_seconds", seconds))

    @contextlib.contextmanager
    def deadline(self, call: Call) -> Iterator[None]:
        """Ends the block with a TimeoutError if it outlasts what `max_seconds` promises."""
        call.report.allow(self.seconds)
        try:
            with call.until(budget.deadline(self.seconds)):
                yield
        except OutOfTime as late:
            raise TimeoutError(advice.out_of_time(self.seconds, late.activity)) from None

    def tolerance(self, problem: Problem, value: Tensor) -> Tensor:
        """The error allowed in each entry."""
        return self.atol + self.rtol * problem.magnitude(value)


def ratio(error: Tensor, allowed: Tensor) -> float:
    """How many times too large the worst entry is: the plain number that decisions take."""
    return min(float((error / allowed).nan_to_num(0).max()), _LARGEST_RATIO)
