"""Catches a time step that is too large: before a run where possible, and otherwise after it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._schemes.scheme import Scheme
from ..kernels import sent_like
from .law import Law

# In units of the law's reach. Tails put a few states beyond the first, and none beyond the second.
_OUTSIDE, _LOST = 1.5, 1e4


class BlowUp(ValueError):
    """Trajectories left the stationary law."""


def require_stable(law: Law, scheme: Scheme, dt: float) -> None:
    """Bounded forces never overflow, so an unstable step need not show as NaN."""
    if dt >= (limit := scheme.stable_step(law.rates(scheme))):
        raise BlowUp(
            f"dt must be below the integrator's stability limit of about {limit:.3g}, or the "
            f"trajectories blow up; found {dt:g}. Use a smaller dt, such as {limit / 10:.2g}"
        )


def blow_up(dt: float) -> BlowUp:
    return BlowUp(
        f"trajectories blew up with dt={dt:g}: they left the stationary law or became NaN. Use a "
        f"smaller dt, such as {dt / 5:.2g}, and check that every function is finite where they go"
    )


class Escapes:
    """Counts, on the device, the final states that lie outside all that μ was seen to reach."""

    def __init__(self, law: Law, like: Tensor) -> None:
        reach = law.scales.reach.clone()
        if law.may_wander:
            reach[: law.dynamics.dim] *= 100
        self._centre, self._reach = sent_like(law.scales.centre, like), sent_like(reach, like)
        self.counts = like.new_zeros(3, dtype=torch.float64)

    def add(self, x: Tensor) -> None:
        distance = ((x - self._centre) / self._reach).abs().amax(1)
        outside, lost = (distance > _OUTSIDE).sum(), (~(distance < _LOST)).sum()
        self.counts = self.counts + torch.stack([torch.full_like(lost, len(x)), outside, lost])

    @staticmethod
    def require_none(counts: Tensor, dt: float) -> None:
        total, outside, lost = counts.tolist()
        if lost or outside > 2 + 0.02 * total:
            raise blow_up(dt)
