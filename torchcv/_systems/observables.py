"""Observables and control functions, checked against a system's law."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._call import Call
from .._foundation.caching import cached
from .._foundation.functions import UserFunction, fingerprint
from .._structure.boundaries import require_no_leak
from .._structure.free_directions import feels_free_direction
from .._structure.smoothness import require_smooth
from .._structure.wells import NotConfining
from ..kernels import Tape, phase
from .survey import Survey


@dataclass(frozen=True, eq=False)
class Observable:
    """A `function` from states (K, d) to (K, size), with its `values` at typical ones.

    `tape` is what it did when it was checked, and `mark` changes whenever it does.
    """

    function: UserFunction
    survey: Survey
    values: Tensor
    feels_free_direction: bool
    mark: Any
    tape: Tape

    @classmethod
    def checked(cls, function: UserFunction, survey: Survey, smooth: bool) -> Observable:
        structure, name = survey.structure, function.name
        if len(function.shape) > 1 or not function.size:
            function.require_shape([], "(...) or (..., m)")
        values = function(states := structure.states[:512] if smooth else structure.states)
        if not values.isfinite().all():
            state = states[~values.isfinite().all(1)][0].tolist()
            raise ValueError(f"{name} must be finite, found NaN or infinity at the state {state}")
        survey.dynamics.geometry.require_periodic(name, function, states)
        if smooth:
            # A fine spline would pass for one with kinks.
            if not getattr(function.function, "is_smooth", False):
                require_smooth(function, states)
            require_no_leak(function, structure)
        feels = feels_free_direction(function, structure)
        return cls(function, survey, values, feels, *fingerprint(lambda x: [function(x)], states))

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    @property
    def size(self) -> int:
        return self.function.size

    @cached_property
    def spread(self) -> Tensor:
        return (self.values - self.values[0]).std(0)

    def current(self, smooth: bool) -> Observable | None:
        """Itself if nothing has changed, another if only captured values have, and else None."""
        try:
            mark, tape = fingerprint(lambda x: [self(x)], self.survey.structure.states)
        except Exception:  # Changed so that it no longer runs this way; a new check will say how.
            return None
        if mark == self.mark:
            return self
        new, old = ((each.key, list(map(id, each.outside))) for each in (tape, self.tape))
        if tape.obstacle or self.tape.obstacle or new != old:
            return None
        # The copy is a new key for loops, which may hold what was computed from the old values.
        return Observable.checked(self.function.copy(), self.survey, smooth)

    @cached_property
    def mean(self) -> Tensor:
        """Close to the true mean. The estimators remove what is left of the offset."""
        first = self.values[0]
        return first + self.survey.rough_mean(lambda x: self(x) - first)

    @cached_property
    def hides_variation(self) -> bool:
        """Whether it is constant wherever trajectories go, but not further out."""
        if self.spread.all():
            return False
        centre, states = self.survey.structure.centre, self.survey.structure.states
        inside = self.survey.dynamics.geometry.inside
        far = torch.cat([self(inside(centre + each * (states - centre))) for each in (2, 4)])
        return bool(
            (far[:, self.spread == 0].nan_to_num(0) != self.values[0, self.spread == 0]).any()
        )

    @cached_property
    def needs_double(self) -> str | None:
        if getattr(self.function.function, "needs_double", False):
            return f"{self.function.name} is a spline whose cells are so short"
        varying = self.spread > 0
        spread, size = self.spread[varying], self.values.abs().mean(0)[varying]
        if ((spread < 1e-8) | (spread > 1e8)).any():
            return (
                f"{self.function.name} is so far from 1 in size that its products leave the range"
            )
        if (size > 100 * spread).any():
            return f"{self.function.name} varies little compared with its size"
        return None


@cached
def _latest(survey: Survey, identity: tuple[int, int], smooth: bool) -> list[Observable]:
    """Holds the last check of a function, if there has been one."""
    return []


def observable(
    name: str, function: Any, survey: Survey, call: Call, smooth: bool = False
) -> Observable:
    """Checks are repeated only when the function, or something that it captures, has changed."""
    # A bound method is a new object at every access.
    identity = id(getattr(function, "__self__", None)), id(getattr(function, "__func__", function))
    latest = _latest(survey, identity, smooth)
    dynamics = survey.dynamics
    states = survey.structure.states
    with phase(f"checking {name}"):
        if not latest or (checked := latest.pop().current(smooth)) is None:
            # Far states show a branch on the batch that typical ones would not take.
            far = states[:2].lerp(states[2:4], states.new_tensor([[-5], [30]]))
            tried = torch.cat([states[:5], dynamics.geometry.inside(far)])
            checked = Observable.checked(
                UserFunction.adapted(name, dynamics.geometry.timed(name, function), tried),
                survey,
                smooth,
            )
        latest.append(checked)
    if checked.feels_free_direction:
        message = (
            f"{name} must not depend on the free coordinates {dynamics.geometry.free.moved}, "
            "which nothing confines, so that they have no stationary law. For their spreading, use "
            "effective_diffusion; if they are periodic, give their period"
        )
        if dynamics.noises < dynamics.dim:
            message += ". If the SDE conserves a quantity, its law depends on the start"
        # A sampler vouches for the starts, and a short run from them may be what is meant.
        if not survey.structure.from_sampler:
            raise NotConfining(message)
        call.warn(message)
    if not smooth and checked.hides_variation:
        call.warn(
            f"{name} varies only in states too rare to be sampled, so the result cannot be trusted"
        )
    return checked
