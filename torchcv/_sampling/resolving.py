"""Whether a time step resolves the drift and the noise.

Runs at two steps differ by their bias only if it does. Steps that leap over a feature all miss it
in the same way, and agree on a wrong value.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.geometry import nearest_image
from .._dynamics.matrices import as_rows
from .._schemes.scheme import Scheme
from ..kernels import phase
from .jumps import sharpness
from .law import Law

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


class StepTrial:
    """Takes single steps from typical `states`.

    `resolution` is the length of each coordinate, and `widths` that of any known narrow feature.
    With `forces_only`, velocities may change as they like: a bounce or friction hides no feature.
    """

    def __init__(
        self,
        scheme: Scheme,
        states: Tensor,
        resolution: Tensor,
        widths: Tensor | None = None,
        forces_only: bool = False,
    ) -> None:
        self._scheme, self._resolution, self._widths = scheme, resolution, widths
        dynamics, repeats = (
            scheme.dynamics,
            min(_MOST_REPEATS, math.ceil(_WANTED_STEPS / len(states))),
        )
        self._skipped = (dynamics.size - dynamics.dim) * forces_only
        self._start = scheme.with_carried(states).repeat(repeats, 1)
        self._normals = torch.randn(
            (len(self._start), scheme.draws),
            dtype=states.dtype,
            generator=torch.Generator().manual_seed(0),
        )
        x = self._start[:, : dynamics.size]
        self._drift, self._sigma = scheme.driving_drift(x), self._rows(x)
        self._variance = self._sigma.square().sum(2).nanmean(0)

    def _rows(self, x: Tensor) -> Tensor:
        return as_rows(self._scheme.dynamics.diffusion(x))

    def _changes(self, dt: float) -> tuple[float, float, float]:
        """Of the drift and of the noise in the worst coordinate, and the step over the widths."""
        scheme, dynamics = self._scheme, self._scheme.dynamics
        x = scheme.stepper(dt, self._start)(self._start, self._normals)[:, : dynamics.size]
        # A drift far below that which the noise balances over the resolution is of no account.
        size = self._drift.square().nanmean(0) + (self._variance / 2 / self._resolution).square()
        drift = (scheme.driving_drift(x) - self._drift).square().nanmean(0) / size
        noise = (self._rows(x) - self._sigma).square().sum(2).nanmean(0) / self._variance
        gaps = nearest_image(
            x - self._start[:, : x.shape[1]], x.new_tensor(dynamics.geometry.periods)
        )
        lengths = gaps[:, : dynamics.dim].square().nanmedian(0).values.sqrt()
        leaps = lengths / (math.inf if self._widths is None else self._widths)
        worst = [float(each.nan_to_num(0).max()) for each in (drift[self._skipped :], noise, leaps)]
        return worst[0], worst[1], worst[2]

    def resolved(self, dt: float) -> Resolved:
        """`dt`, shortened until it resolves the coefficients."""
        for trial in range(_MOST_TRIALS):
            drift, noise, leap = self._changes(dt)
            left = self._changes(dt / 4)[1] / noise if noise > _SLIGHT else 0
            if drift <= _DRIFT_CHANGE and left <= _SATURATED and leap <= 1:
                break
            dt *= 0.5 if trial else _FIRST_CUT
        return Resolved(
            dt, 0.5 if left > _ROUGH else self._scheme.expected_order, max(drift, noise)
        )


def resolving_step(law: Law, scheme: Scheme, dt: float, forces_only: bool = False) -> Resolved:
    """`dt`, shortened until it resolves the coefficients at the typical states of `law`."""

    def resolved() -> Resolved:
        widths = sharpness(law).widths
        return StepTrial(scheme, law.probes, law.resolution, widths, forces_only).resolved(dt)

    with phase("checking the time step"):
        return law.remember(("resolved", scheme.kind, dt, forces_only), resolved)
