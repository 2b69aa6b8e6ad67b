"""What the user asks for: a tolerance and a deadline."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._call import Call, calling
from .._errors.biases import Bias
from .._estimators.problem import Problem
from .._foundation import arguments
from .._foundation.clock import OutOfTime
from .._results.evidence import ErrorTerm, total_bias, total_noise
from .decisions import advice, budget

DEFAULT_SECONDS = 180.0
# Stands for an infinite ratio, so that plans can still be compared.
_LARGEST_RATIO = 1e12
# Of the tolerance.
_DENSITY_SHARE = 0.5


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
        """The error allowed in each entry, beside that of the density."""
        whole = self.atol + self.rtol * problem.magnitude(value)
        mismatch = problem.structure.mismatch
        if not mismatch.size:
            return whole
        error = problem.density_error(value)
        mismatch.require_within(mismatch.size * _DENSITY_SHARE / max(ratio(error, whole), 1e-300))
        return whole - error

    def missed(
        self,
        call: Call,
        value: Tensor,
        terms: Sequence[ErrorTerm],
        tolerance: Tensor,
        natural: Tensor,
    ) -> str:
        """The warning for an error that is too large. The value could be of the size `natural`."""
        known = [term for term in terms if term.name in advice.CAUSES]
        sizes = dict.fromkeys(advice.CAUSES, 0 * value)
        for term in known:
            sizes[term.name] = sizes[term.name] + (
                term.likely if isinstance(term, Bias) else term.size
            )
        limit = max(sizes, key=lambda name: ratio(sizes[name], tolerance))
        measured, error = (total_noise(terms) + total_bias(each) for each in (known, terms))
        near_zero = advice.may_be_zero(ratio(value.abs(), error), ratio(error, natural))
        return advice.missed(
            ratio(measured, tolerance),
            limit,
            self.seconds,
            call.seconds,
            near_zero and not self.atol,
        )


def ratio(error: Tensor, allowed: Tensor) -> float:
    """How many times too large the worst entry is: the plain number that decisions take."""
    return min(float((error / allowed).nan_to_num(0).max()), _LARGEST_RATIO)


@contextlib.contextmanager
def working_to(
    rtol: float, atol: float, max_seconds: float | None, options: Mapping[str, Any]
) -> Iterator[tuple[Call, Goal]]:
    """From the user's arguments. Exact derivatives cost less than differences, and have no bias."""
    goal = Goal.of(rtol, atol, max_seconds)
    with calling(options, "exact") as call, goal.deadline(call):
        yield call, goal
