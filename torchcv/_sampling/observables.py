"""Observables and control functions, checked against a system's law."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._dynamics.smoothness import require_smooth
from .._foundation.call import Call
from .._foundation.functions import UserFunction, fingerprint
from ..kernels import Tape, phase
from .boundaries import feels_free_direction, require_no_leak
from .law import Law
from .wells import NotConfining


class Observable:
    """A function from states (K, d) to (K, size), with its typical values."""

    # What it did when it was last looked at, and a value that changes whenever it does.
    tape: Tape
    _mark: Any

    def __init__(self, call: UserFunction, law: Law, smooth: bool) -> None:
        self.call, self.law, self._smooth, name = call, law, smooth, call.name
        self.shape, self.size = call.shape, call.size
        if len(self.shape) > 1 or not self.size:
            call.require_shape([], "(...) or (..., m)")
        probes = law.probes[:512] if smooth else law.probes
        self.values = self.call(probes)
        if not self.values.isfinite().all():
            state = probes[~self.values.isfinite().all(1)][0].tolist()
            raise ValueError(f"{name} must be finite, found NaN or infinity at the state {state}")
        law.dynamics.geometry.require_periodic(name, self.call, probes)
        if smooth:
            require_smooth(self.call, probes)
            require_no_leak(self.call, law)
        self.feels_free_direction = feels_free_direction(self.call, law)
        self.spread = (self.values - self.values[0]).std(0)

    @classmethod
    def of(cls, name: str, function: Any, law: Law, smooth: bool) -> Observable:
        probes = law.probes
        # Far states show a branch on the batch that typical ones would not take.
        far = probes[:2].lerp(probes[2:4], probes.new_tensor([[-5], [30]]))
        states = torch.cat([probes[:5], law.dynamics.geometry.inside(far)])
        checked = cls(UserFunction(name, function, states), law, smooth)
        checked._mark, checked.tape = checked._fingerprint()
        return checked

    def _fingerprint(self) -> Any:
        return fingerprint(lambda x: [self.call(x)], self.law.probes)

    def current(self) -> Observable | None:
        """Itself if nothing has changed, another if only captured values have, and else None."""
        try:
            mark, tape = self._fingerprint()
        except Exception:  # Changed so that it no longer runs this way; a new check will say how.
            return None
        if mark == self._mark:
            self.tape = tape
            return self
        new, old = ((each.key, list(map(id, each.outside))) for each in (tape, self.tape))
        if tape.obstacle or self.tape.obstacle or new != old:
            return None
        # As after an optimizer's step. It is called as before, so only its values are checked.
        # Kernels are remembered by `call`, and may hold what was computed from the old values.
        renewed = Observable(self.call.copy(), self.law, self._smooth)
        renewed._mark, renewed.tape = mark, tape
        return renewed

    @cached_property
    def mean(self) -> Tensor:
        """Close to the true mean. The estimators remove what is left of the offset."""
        first = self.values[0]
        return first + self.law.mean(lambda x: self.call(x) - first)[0]

    @cached_property
    def hides_variation(self) -> bool:
        """Whether it is constant wherever trajectories go, but not further out."""
        if self.spread.all():
            return False
        centre, probes = self.law.scales.centre, self.law.probes
        inside = self.law.dynamics.geometry.inside
        far = torch.cat([self.call(inside(centre + each * (probes - centre))) for each in (2, 4)])
        return bool(
            (far[:, self.spread == 0].nan_to_num(0) != self.values[0, self.spread == 0]).any()
        )

    @cached_property
    def needs_double(self) -> str | None:
        varying = self.spread > 0
        spread, size = self.spread[varying], self.values.abs().mean(0)[varying]
        if ((spread < 1e-8) | (spread > 1e8)).any():
            return f"{self.call.name} is so far from 1 in size that its products leave the range"
        if (size > 100 * spread).any():
            return f"{self.call.name} varies little compared with its size"
        return None


def observable(name: str, function: Any, law: Law, call: Call, smooth: bool = False) -> Observable:
    """Checks are repeated only when the function, or something that it captures, has changed."""
    # A bound method is a new object at every access.
    identity = (
        id(getattr(function, "__self__", None)),
        id(getattr(function, "__func__", function)),
    )
    with phase(f"checking {name}"):
        checked = law.remember(
            (identity, smooth),
            lambda: Observable.of(name, function, law, smooth),
            Observable.current,
        )
    if checked.feels_free_direction:
        message = (
            f"{name} must not depend on the free coordinates {law.dynamics.geometry.free.moved}, "
            "which nothing confines, so that they have no stationary law. For their spreading, use "
            "effective_diffusion; if they are periodic, give their period"
        )
        if law.dynamics.noises < law.dynamics.dim:
            message += ". If the SDE conserves a quantity, its law depends on the start"
        # A sampler vouches for the starts, and a short run from them may be what is meant.
        if not law.may_wander:
            raise NotConfining(message)
        call.doubt(message)
    if checked.needs_double:
        call.need_double(checked.needs_double)
    if not smooth and checked.hides_variation:
        call.doubt(
            f"{name} varies only in states too rare to be sampled, so the result cannot be trusted"
        )
    return checked
