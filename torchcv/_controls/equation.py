"""The Poisson equations −Lψ = g and −L*ψ* = f."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from .._call import Call
from .._dynamics.dynamics import Dynamics
from .._dynamics.frozen import Frozen
from .._dynamics.generator import apply_generator
from .._dynamics.matrices import times
from .._foundation.functions import Function
from .._foundation.seeds import fixed_normals
from .._schemes.catalogue import scheme_for
from .._schemes.rates import needs_double, rates_of
from .._structure.structure import Structure
from .._systems.fast_slow import FastSlow, two_scales_of
from .._systems.observables import Observable, observable
from .._systems.survey import Survey
from .._systems.system import System, model_of
from ..kernels import jet, sent
from .lattice import Lattice

# Of the fastest time: short, but long enough for an indicator to change at some states.
_SHAKING_TIME = 0.05


class Termwise(Protocol):
    """A ψ that is a sum of terms in a few coordinates each, and takes its derivatives term by term."""

    @property
    def lattice(self) -> Lattice | None:
        """None if its terms are pairs."""

    def tangents(
        self, dynamics: Dynamics, x: Tensor, drift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Equation.tangents`."""


def termwise(psi: Any) -> Termwise | None:
    """The sum behind a ψ, checked or not, if it is one."""
    module = getattr(psi, "function", psi)
    return module if getattr(module, "is_termwise", False) else None


def _own_tangents(psi: Any) -> Callable[..., tuple[Tensor, Tensor, Tensor]] | None:
    """Of a ψ that has a quicker way to them than a jet."""
    module = getattr(psi, "function", psi)
    return module.tangents if termwise(psi) or getattr(module, "has_tangents", False) else None


@dataclass(frozen=True, eq=False)
class Equation:
    """−Lψ = source, or −L*ψ* = source if `adjoint`. Its tensors are on the call's device."""

    source: Observable
    call: Call
    adjoint: bool
    mean: Tensor
    resolution: Tensor
    # Whether L* is L, so that its drift needs no divergence.
    is_self_adjoint: bool = False

    @classmethod
    def of(cls, source: Observable, call: Call, adjoint: bool = False) -> Equation:
        # A slow drift has been checked to be centred for each x.
        mean = 0 * source.spread if isinstance(source.survey.dynamics, Frozen) else source.mean
        known = mean, source.survey.structure.resolution
        mean, resolution = (sent(each, call.device) for each in known)
        is_self_adjoint = adjoint and source.survey.structure.is_reversible
        return cls(source, call, adjoint, mean, resolution, is_self_adjoint)

    @property
    def survey(self) -> Survey:
        return self.source.survey

    @property
    def structure(self) -> Structure:
        return self.survey.structure

    @property
    def dynamics(self) -> Dynamics:
        return self.survey.dynamics

    @property
    def coupling(self) -> Tensor | None:
        """A matrix C, if the residual also holds ψ·C."""
        return None

    @property
    def components(self) -> int:
        """How many different functions its solution holds, for the width of a network."""
        return self.source.size

    def drift(self, x: Tensor) -> Tensor:
        # Two drifts that are equal may still differ in their derivatives by a parameter.
        is_own = self.adjoint and (torch.is_grad_enabled() or not self.is_self_adjoint)
        return self.dynamics.adjoint_drift(x) if is_own else self.dynamics.drift(x)

    def solution(self, psi: Any) -> Observable:
        """Checks a candidate ψ or ψ*."""
        name = "psi_adjoint" if self.adjoint else "psi"
        if self.adjoint:
            self.dynamics.require_density("A control's psi_adjoint")
        checked = observable(name, psi, self.survey, self.call, smooth=True)
        if checked.size != self.source.size:
            expected = f"{('...', *self.source.shape)}, like {'f' if self.adjoint else 'g'}"
            checked.function.require_shape([], expected)
        return checked

    def generated(self, psi: Function, x: Tensor) -> tuple[Tensor, Tensor]:
        """ψ and Lψ, or ψ* and L*ψ*. Nothing is differentiable but ψ itself."""
        if _own_tangents(psi):
            return self.tangents(psi, x)[::2]
        with torch.no_grad():
            drift, noise = self.drift(x), self.dynamics.noise(x)
        return apply_generator(psi, x, drift, noise, self.resolution.to(x), self.call.derivatives)

    def tangents(
        self, psi: Function, x: Tensor, drift: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """ψ, its slopes along the noise's columns, and Lψ, all exact; perhaps for another `drift`."""
        with torch.no_grad():
            drift = self.drift(x) if drift is None else drift
        if own := _own_tangents(psi):
            return own(self.dynamics, x, drift)
        return jet(psi, x, self.dynamics.noise(x), drift)

    def centred(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.source(x) - self.mean.to(x)

    def residual(self, psi: Function, x: Tensor) -> Tensor:
        return self.centred(x) + self.generated(psi, x)[1]

    def draw(self, seed: int, count: int) -> Tensor:
        return self.survey.ensemble.draw_roughly(seed, count, self.call.device)

    @property
    def spread(self) -> Tensor:
        """The size of each component of the source, 1 for a constant one."""
        return torch.where(self.source.spread > 0, self.source.spread, 1)

    @cached_property
    def shaking_rate(self) -> float:
        """How fast the noise alone changes the source: E|σᵀ∇g|²/2 over g's variance."""
        x, source = self.structure.states[:256], self.source
        time = _SHAKING_TIME / rates_of(self.structure, scheme_for(self.dynamics)).fastest
        normals = fixed_normals(len(x), self.dynamics.noises)
        shaken = x + times(self.dynamics.diffusion(x), normals) * math.sqrt(time)
        changes = (source(shaken) - source(x)) / self.spread
        return float(changes.square().nanmean(0).max()) / (2 * time)

    @cached_property
    def diffusion_time(self) -> float:
        """How long the noise takes to cross the slowest coordinate that it drives."""
        noise = self.dynamics.noise(self.structure.states[:16]) / self.structure.spread
        rates = noise.square().sum(-2).reshape(-1, self.dynamics.size).mean(0) / 2
        rates = rates * self.dynamics.geometry.free.felt(rates)
        return 1 / float(rates.where(rates > 0, math.inf).min()) or 1.0


def poisson_equations(survey: Survey, f: Any, g: Any, call: Call) -> tuple[Equation, Equation]:
    """The forward equation, for g, and the adjoint one, for f, with a call that is precise enough."""
    left = observable("f", f, survey, call)
    right = left if g is None or g is f else observable("g", g, survey, call)
    for reason in (needs_double(survey.structure), left.needs_double, right.needs_double):
        call = call.in_double(reason)
    return Equation.of(right, call), Equation.of(left, call, adjoint=True)


def training_equations(
    system: System | FastSlow, f: Any, g: Any, call: Call
) -> tuple[Equation, Equation]:
    """The same from the user's arguments, where a `FastSlow` stands for all its slow states."""
    if not isinstance(system, FastSlow):
        return poisson_equations(model_of(system).survey_for(call), f, g, call)
    if f is not None or g is not None:
        raise ValueError("f and g must be None for a FastSlow, whose observable is its slow drift")
    scales = two_scales_of(system)
    return poisson_equations(
        scales.training_model().survey_for(call), scales.slow_drift, None, call
    )
