"""The Poisson equations −Lψ = g and −L*ψ* = f."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._call import Call
from .._functions import Function
from .._observables import Observable, observable
from .._systems.fast_slow import FastSlow
from .._systems.frozen import Frozen
from .._systems.generator import apply_generator
from .._systems.system import System, require_system


class Equation:
    def __init__(self, system: System, source: Observable, call: Call, adjoint: bool) -> None:
        self.system, self.call, self.adjoint = system, call, adjoint
        # Overrides the call's.
        self.derivatives: str | None = None
        self.law, self.source = source.law, source
        self.drift = system._adjoint_drift if adjoint else system._drift
        self.resolution = self.law.resolution.to(call.device)
        # A slow drift has been checked to be centred for each x.
        self.mean = (0 * source.spread if isinstance(system, Frozen) else source.mean).to(
            call.device
        )

    def solution(self, psi: Any) -> Function:
        """Checks a candidate ψ or ψ*."""
        name = "psi_adjoint" if self.adjoint else "psi"
        if self.adjoint:
            self.system._require_density("A control's psi_adjoint")
        checked = observable(name, psi, self.law, self.call, smooth=True)
        if checked.size != self.source.size:
            checked.call.require_shape(
                [], f"{('...', *self.source.shape)}, like {'f' if self.adjoint else 'g'}"
            )
        return checked.call

    def generated(self, psi: Function, x: Tensor) -> tuple[Tensor, Tensor]:
        """ψ and Lψ, or ψ* and L*ψ*. Nothing is differentiable but ψ itself."""
        with torch.no_grad():
            drift, noise = self.drift(x), self.system._noise(x)
        return apply_generator(
            psi, x, drift, noise, self.resolution.to(x), self.derivatives or self.call.derivatives
        )

    def centred(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.source.call(x) - self.mean.to(x)

    def residual(self, psi: Function, x: Tensor) -> Tensor:
        return self.centred(x) + self.generated(psi, x)[1]

    def draw(self, seed: int, count: int) -> Tensor:
        return self.law.draw_roughly(seed, count, self.call.device)

    @property
    def spread(self) -> Tensor:
        """The size of each component of the source, 1 for a constant one."""
        return torch.where(self.source.spread > 0, self.source.spread, 1)

    @cached_property
    def diffusion_time(self) -> float:
        """How long the noise takes to cross the slowest coordinate that it drives."""
        noise = self.system._noise(self.law.probes[:16]) / self.law.scales.spread
        rates = noise.square().sum(-2).reshape(-1, self.system._size).mean(0) / 2
        return 1 / float(rates.where(rates > 0, math.inf).min())


def poisson_equations(
    system: System | FastSlow, f: Any, g: Any, call: Call
) -> tuple[Equation, Equation]:
    """The forward equation, for g, and the adjoint one, for f."""
    if isinstance(system, FastSlow):
        if f is not None or g is not None:
            raise ValueError(
                "f and g must be None for a FastSlow, whose observable is its slow drift"
            )
        f = system._slow_drift
        system = system._frozen()
    require_system(system)
    law = system._law_for(call)
    left = observable("f", f, law, call)
    right = left if g is None or g is f else observable("g", g, law, call)
    return Equation(system, right, call, False), Equation(system, left, call, True)
