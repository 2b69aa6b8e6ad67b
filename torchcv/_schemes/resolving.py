"""Whether a time step resolves the drift and the noise.

Runs at two steps differ by their bias only if it does. Steps that leap over a feature all miss it
in the same way, and agree on a wrong value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._dynamics.matrices import as_rows
from .._foundation.caching import cached
from .._foundation.seeds import fixed_normals
from .._structure.structure import Structure
from ..kernels import phase
from .scheme import Scheme

# So many single steps are wanted, for which each state may be repeated with other noise.
_WANTED_STEPS, _MOST_REPEATS = 8192, 4
# A feature that decorrelates at the rate λ changes by 2λ·dt of its mean square in a step.
_DRIFT_CHANGE = 0.25
# A quarter of the step leaves this share of the noise's change: 1/4 if it is smooth, 1/2 at a jump,
# and all of it if its features are finer than the step.
_ROUGH, _SATURATED = 0.375, 0.65
# A smaller change of the noise biases a result by less than twice this, resolved or not.
_SLIGHT = 2e-5
_MOST_TRIALS = 40
# The worst of many coordinates often fails only just, so the first cut is less than a half.
_FIRST_CUT = 0.75


class Resolved(NamedTuple):
    """A step, the weak order to expect at it, and the coefficients' relative change in one."""

    dt: float
    order: float
    change: float


@dataclass(frozen=True)
class StepTrial:
    """Takes single steps from typical `states`.

    `resolution` is the length of each coordinate, and `widths` that of any known narrow feature.
    With `forces_only`, velocities may change as they like: a bounce or friction hides no feature.
    """

    scheme: Scheme
    states: Tensor
    resolution: Tensor
    widths: Tensor | float = math.inf
    forces_only: bool = False

    @cached_property
    def _before(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The starts, their draws, and the drift and the noise there."""
        repeats = min(_MOST_REPEATS, math.ceil(_WANTED_STEPS / len(self.states)))
        start = self.scheme.with_carried(self.states).repeat(repeats, 1)
        x, normals = start[:, : self.states.shape[1]], fixed_normals(len(start), self.scheme.draws)
        return start, normals, self.scheme.driving_drift(x), self._rows(x)

    def _rows(self, x: Tensor) -> Tensor:
        return as_rows(self.scheme.dynamics.diffusion(x))

    def _changes(self, dt: float) -> tuple[float, float, float]:
        """Of the drift and of the noise in the worst coordinate, and the step over the widths."""
        scheme = self.scheme
        dynamics = self.scheme.dynamics
        (start, normals, b, sigma) = self._before
        x = scheme.stepper(dt, start)(start, normals)[:, : dynamics.size]
        variance = sigma.square().sum(2).nanmean(0)
        # A drift far below that which the noise balances over the resolution is of no account.
        size = b.square().nanmean(0) + (variance / 2 / self.resolution).square()
        drift = (scheme.driving_drift(x) - b).square().nanmean(0) / size
        drift = drift[(dynamics.size - dynamics.dim) * self.forces_only :]
        noise = (self._rows(x) - sigma).square().sum(2).nanmean(0) / variance
        gaps = nearest_image(x - start[:, : x.shape[1]], x.new_tensor(dynamics.geometry.periods))
        leaps = gaps[:, : dynamics.dim].square().nanmedian(0).values.sqrt() / self.widths
        worst = [float(each.nan_to_num(0).max()) for each in (drift, noise, leaps)]
        return worst[0], worst[1], worst[2]

    def resolved(self, dt: float) -> Resolved:
        """`dt`, shortened until it resolves the coefficients."""
        for trial in range(_MOST_TRIALS):
            drift, noise, leap = self._changes(dt)
            left = self._changes(dt / 4)[1] / noise if noise > _SLIGHT else 0
            if drift <= _DRIFT_CHANGE and left <= _SATURATED and leap <= 1:
                break
            dt *= 0.5 if trial else _FIRST_CUT
        return Resolved(dt, 0.5 if left > _ROUGH else self.scheme.expected_order, max(drift, noise))


@cached
def resolving_step(structure: Structure, scheme: Scheme, dt: float, forces_only: bool) -> Resolved:
    """`dt`, shortened until it resolves the coefficients at typical states."""
    with phase("checking the time step"):
        known = structure.states, structure.resolution, structure.sharpness.widths
        return StepTrial(scheme, *known, forces_only).resolved(dt)
