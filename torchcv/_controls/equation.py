"""The Poisson equations −Lψ = g and −L*ψ* = f."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .._dynamics.generator import apply_generator
from .._dynamics.matrices import times
from .._foundation.call import Call
from .._foundation.functions import Function
from .._sampling.observables import Observable, observable
from .._schemes.catalogue import scheme_for
from .._systems.fast_slow import FastSlow, two_scales_of
from .._systems.model import Model
from .._systems.system import System, model_of
from ..kernels import jet, sent
from .local import local_form

# Of the fastest time: short, but long enough for an indicator to change at some states.
_SHAKING_TIME = 0.05


class Equation:
    """−Lψ = source, or −L*ψ* = source if `adjoint`."""

    def __init__(self, source: Observable, call: Call, adjoint: bool) -> None:
        dynamics = source.law.dynamics
        self.dynamics, self.call, self.adjoint = dynamics, call, adjoint
        # Overrides the call's.
        self.derivatives: str | None = None
        self.law, self.source = source.law, source
        self.drift = dynamics.adjoint_drift if adjoint else dynamics.drift
        self.resolution = sent(self.law.resolution, call.device)
        # A slow drift has been checked to be centred for each x.
        self.mean = sent(
            0 * source.spread if isinstance(dynamics, Frozen) else source.mean, call.device
        )

    def solution(self, psi: Any) -> Function:
        """Checks a candidate ψ or ψ*."""
        name = "psi_adjoint" if self.adjoint else "psi"
        if self.adjoint:
            self.dynamics.require_density("A control's psi_adjoint")
        checked = observable(name, psi, self.law, self.call, smooth=True)
        if checked.size != self.source.size:
            checked.call.require_shape(
                [], f"{('...', *self.source.shape)}, like {'f' if self.adjoint else 'g'}"
            )
        return checked.call

    def generated(self, psi: Function, x: Tensor) -> tuple[Tensor, Tensor]:
        """ψ and Lψ, or ψ* and L*ψ*. Nothing is differentiable but ψ itself."""
        if local_form(psi):
            return self.tangents(psi, x)[::2]
        with torch.no_grad():
            drift, noise = self.drift(x), self.dynamics.noise(x)
        return apply_generator(
            psi, x, drift, noise, self.resolution.to(x), self.derivatives or self.call.derivatives
        )

    def tangents(
        self, psi: Function, x: Tensor, drift: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """ψ, its slopes along the noise's columns, and Lψ, all exact; perhaps for another `drift`."""
        with torch.no_grad():
            drift = self.drift(x) if drift is None else drift
        if not (form := local_form(psi)):
            return jet(psi, x, self.dynamics.noise(x), drift)
        local, signs, parity = form
        value, slopes, generated = local.tangents(self.dynamics, x, drift, signs)
        sign = 1 if parity is None else parity.to(x).flatten()
        return sign * value, sign * slopes, sign * generated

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
    def shaking_rate(self) -> float:
        """How fast the noise alone changes the source: E|σᵀ∇g|²/2 over g's variance."""
        x, source = self.law.probes[:256], self.source
        time = _SHAKING_TIME / self.law.rates(scheme_for(self.dynamics)).fastest
        generator = torch.Generator().manual_seed(0)
        normals = torch.randn(len(x), self.dynamics.noises, dtype=x.dtype, generator=generator)
        shaken = x + times(self.dynamics.diffusion(x), normals) * math.sqrt(time)
        changes = (source.call(shaken) - source.call(x)) / self.spread
        return float(changes.square().nanmean(0).max()) / (2 * time)

    @cached_property
    def diffusion_time(self) -> float:
        """How long the noise takes to cross the slowest coordinate that it drives."""
        noise = self.dynamics.noise(self.law.probes[:16]) / self.law.scales.spread
        rates = noise.square().sum(-2).reshape(-1, self.dynamics.size).mean(0) / 2
        rates = rates * self.dynamics.geometry.free.felt(rates)
        return 1 / float(rates.where(rates > 0, math.inf).min()) or 1.0


def poisson_equations(model: Model, f: Any, g: Any, call: Call) -> tuple[Equation, Equation]:
    """The forward equation, for g, and the adjoint one, for f."""
    law = model.law_for(call, for_results=True)
    left = observable("f", f, law, call)
    right = left if g is None or g is f else observable("g", g, law, call)
    return Equation(right, call, False), Equation(left, call, True)


def training_equations(
    system: System | FastSlow, f: Any, g: Any, call: Call
) -> tuple[Equation, Equation]:
    """The same from the user's arguments, where a `FastSlow` stands for all its slow states."""
    if not isinstance(system, FastSlow):
        return poisson_equations(model_of(system), f, g, call)
    if f is not None or g is not None:
        raise ValueError("f and g must be None for a FastSlow, whose observable is its slow drift")
    scales = two_scales_of(system)
    return poisson_equations(scales.training_model(), scales.slow_drift, None, call)
