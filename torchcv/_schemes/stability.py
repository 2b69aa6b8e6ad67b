"""Catches a time step that is too large: before a run where possible, and otherwise after it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._structure.structure import Structure
from ..kernels import Loop, sent_like
from .rates import rates_of
from .scheme import Scheme

# In units of the law's reach. Tails put a few states beyond the first, and none beyond the second.
_OUTSIDE, _LOST = 1.5, 1e4
# Beside the edge of its domain a replica may have every other step refused, but not so many in a row.
STILL_STEPS = 64


class BlowUp(ValueError):
    """Trajectories left the stationary law."""


def require_stable(structure: Structure, scheme: Scheme, dt: float) -> None:
    """Bounded forces never overflow, so an unstable step need not show as NaN."""
    if dt >= (limit := scheme.stable_step(rates_of(structure, scheme))):
        raise BlowUp(
            f"dt must be below the integrator's stability limit of about {limit:.3g}, or the "
            f"trajectories blow up; found {dt:g}. Use a smaller dt, such as {limit / 10:.2g}"
        )


def blow_up(dt: float) -> BlowUp:
    return BlowUp(
        f"trajectories blew up with dt={dt:g}: they left the stationary law or became NaN. Use a "
        f"smaller dt, such as {dt / 5:.2g}, and check that every function is finite where they go"
    )


def stand_still(dynamics: Dynamics, before: Tensor, after: Tensor) -> Tensor:
    """For each replica, whether none of its positions has changed, but for a hidden clock."""
    dim = dynamics.geometry.own_dim
    return (before[:, :dim] == after[:, :dim]).all(1)


def standing_still(count: int, total: int, dt: float) -> str:
    return (
        f"{count} of {total} replicas stand still with dt={dt:g}: each of their steps either ends "
        "where the functions are not defined and is refused, or is lost to rounding. Use a smaller "
        f"dt, such as {dt / 5:.2g}, for the first, and dtype=torch.float64 for the second"
    )


class Escapes:
    """Counts, on the device, the final states that lie outside all that μ was seen to reach, and
    those that no step moves any more."""

    def __init__(self, structure: Structure, like: Tensor) -> None:
        reach, self._dynamics = structure.reach.clone(), structure.dynamics
        if structure.from_sampler:
            reach[: structure.dynamics.dim] *= 100
        self._centre, self._reach = sent_like(structure.centre, like), sent_like(reach, like)
        self.counts = like.new_zeros(4, dtype=torch.float64)

    def add(self, loop: Loop, carry: Tensor) -> None:
        """The last part of `carry` begins with the states."""
        x = loop.parts(carry)[-1][:, : self._dynamics.size]
        distance = ((x - self._centre) / self._reach).abs().amax(1)
        outside, lost = (distance > _OUTSIDE).sum(), (~(distance < _LOST)).sum()
        total, still = torch.full_like(lost, len(x)), torch.zeros_like(lost)
        # Only there are steps refused. `needs_double` keeps them from being rounded away.
        if self._dynamics.geometry.curved:
            later = carry.clone()
            loop.run(later, stride=STILL_STEPS)
            still = stand_still(self._dynamics, x, loop.parts(later)[-1]).sum()
        self.counts = self.counts + torch.stack([total, outside, lost, still])

    @staticmethod
    def require_none(counts: Tensor, dt: float, warn: Callable[[str], None] | None = None) -> None:
        """With a way to `warn`, replicas that stand still are no error."""
        total, outside, lost, still = map(int, counts.tolist())
        if lost or outside > 2 + 0.02 * total:
            raise blow_up(dt)
        if still and warn is None:
            raise BlowUp(standing_still(still, total, dt))
        if still and warn is not None:
            warn(standing_still(still, total, dt))
