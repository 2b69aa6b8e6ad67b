"""Observables and control functions, checked against a system's law."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._dynamics.smoothness import require_smooth
from .._foundation.call import Call
from .._foundation.functions import UserFunction, fingerprint
from ..kernels import phase
from .law import Law


class Observable:
    """A function from states (K, d) to (K, size), with its typical values."""

    def __init__(self, name: str, function: Any, law: Law, smooth: bool) -> None:
        self.law = law
        probes = law.probes[:512] if smooth else law.probes
        # Far states show a branch on the batch that typical ones would not take.
        far = probes[:2].lerp(probes[2:4], probes.new_tensor([[-5], [30]]))
        self.call = UserFunction(name, function, torch.cat([probes[:5], far]))
        self.shape, self.size = self.call.shape, self.call.size
        if len(self.shape) > 1 or not self.size:
            self.call.require_shape([], "(...) or (..., m)")
        self.values = self.call(probes)
        if not self.values.isfinite().all():
            state = probes[~self.values.isfinite().all(1)][0].tolist()
            raise ValueError(f"{name} must be finite, found NaN or infinity at the state {state}")
        law.dynamics.geometry.require_periodic(name, self.call, probes)
        if smooth:
            require_smooth(self.call, probes)
        self.spread = (self.values - self.values[0]).std(0)
        self._mark, self.tape = self._fingerprint()

    def _fingerprint(self) -> Any:
        return fingerprint(lambda x: [self.call(x)], self.law.probes)

    def is_current(self) -> bool:
        try:
            mark, self.tape = self._fingerprint()
        except Exception:  # Changed so that it no longer runs this way; a new check will say how.
            return False
        return bool(mark == self._mark)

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
        far = torch.cat([self.call(centre + stretch * (probes - centre)) for stretch in (2, 4)])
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
            lambda: Observable(name, function, law, smooth),
            Observable.is_current,
        )
    if checked.needs_double:
        call.need_double(checked.needs_double)
    if not smooth and checked.hides_variation:
        call.doubt(
            f"{name} varies only in states too rare to be sampled, so its ρ cannot be trusted"
        )
    return checked
