"""The part of a splitting in which friction and noise act on the momenta."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics import matrices
from .._dynamics.kinetic import Kinetic
from .._foundation.functions import Function
from ..kernels import sent_like

# From positions, momenta and standard normals to the new momenta.
Thermostat = Callable[[Tensor, Tensor, Tensor], Tensor]
# Equal rates are moved apart by this share of the largest, since a gradient divides by their gap.
_PARTING = 1e-7


def applying(coefficient: Tensor, like: Tensor) -> Function:
    """Multiplies by a constant number, diagonal or matrix."""
    held = sent_like(coefficient, like)
    return (lambda v: held * v) if held.ndim < 2 else (lambda v: matrices.times(held[None], v))


class Modes(NamedTuple):
    """A constant friction, as p = `basis`·u with M = basis·basisᵀ, where u decays at the `rates`.

    Without a matrix among friction and mass, `basis` is a number or a diagonal.
    """

    rates: Tensor
    basis: Tensor
    # One, but for its derivative: it keeps the noise from turning with the eigenvectors.
    gauge: Tensor | None = None

    @classmethod
    def of(cls, dynamics: Kinetic) -> Modes:
        assert isinstance(dynamics.friction, Tensor)
        mass = dynamics.mass.double()
        friction = dynamics.friction.double().to(mass)
        if dynamics.is_diagonal:
            return cls(friction / mass, mass.sqrt())
        mass, friction = (matrices.as_matrix(t, dynamics.dim).cpu() for t in (mass, friction))
        root = torch.linalg.cholesky(mass)
        whole = root.inverse() @ friction @ root.inverse().T
        rates, vectors = torch.linalg.eigh(whole.detach())
        if not whole.requires_grad:
            return cls(rates.clamp_min(0), root @ vectors)
        # First-order perturbation theory, with equal rates parted so that it is finite.
        rates = rates.clamp_min(0) + _PARTING * rates[-1] * torch.arange(1, len(rates) + 1)
        change, one = vectors.T @ (whole - whole.detach()) @ vectors, torch.eye(len(rates))
        turn = one + change * (1 - one) / (rates - rates[:, None] + one)
        return cls(rates + change.diagonal(), root @ vectors @ turn, turn.T)

    def on_momenta(self, factors: Tensor) -> Tensor:
        """The operator on p that multiplies each u by its factor."""
        return factors if self.basis.ndim < 2 else self.basis * factors @ self.basis.inverse()

    def to_positions(self, factors: Tensor) -> Tensor:
        """M⁻¹ times that operator."""
        if self.basis.ndim < 2:
            return factors / self.basis.square()
        return self.basis.inverse().T * factors @ self.basis.inverse()

    def noise(self, strengths: Tensor, dual: bool = False) -> Tensor:
        """From standard normals to the momenta that each u gets, or if `dual` to M⁻¹ times those."""
        basis = self.basis
        if dual:
            basis = 1 / basis if basis.ndim < 2 else basis.inverse().T
        return basis * strengths if self.gauge is None else basis * strengths @ self.gauge


def _constant(dynamics: Kinetic, dt: float, like: Tensor) -> Thermostat:
    modes = Modes.of(dynamics)
    beta, share = dynamics.beta.to(modes.rates), -(-2 * modes.rates * dt).expm1()
    if dynamics.is_diagonal:
        strength = matrices.root(share * dynamics.mass.double() / beta)
    else:
        strength = modes.noise((share / beta).sqrt())
    # exp(−γ dt/m) itself would lose most of its digits to the leading 1.
    decay = applying(modes.on_momenta((-modes.rates * dt).expm1()), like)
    shake = applying(strength, like)
    return lambda q, p, normals: p + (shake(normals) + decay(p))


def _turning(dynamics: Kinetic, dt: float, like: Tensor) -> Thermostat:
    """The midpoint rule for a constant Γ, solved once. It has a free particle's mobility at any step."""
    q = torch.zeros(1, dynamics.dim, dtype=torch.float64, device=dynamics.mass.device)
    friction, mass = dynamics.friction_at(q)[0] * dt, dynamics.mass_matrix(q)
    share = mass @ (mass + friction / 2).inverse()
    decay = applying(-share @ friction @ mass.inverse(), like)
    shake = applying(share @ dynamics.noise(q)[0, :, dynamics.dim :].T * math.sqrt(dt), like)
    return lambda q, p, normals: p + (shake(normals) + decay(p))


def has_modes(dynamics: Kinetic) -> bool:
    """Whether its friction is constant, and symmetric however its parameters move."""
    return dynamics.is_additive and not dynamics.turns(dynamics.generic_states)


def thermostat(dynamics: Kinetic, dt: float, like: Tensor) -> Thermostat:
    """It is exact, or for a matrix that varies or turns the midpoint rule, which keeps Maxwell's law."""
    if isinstance(dynamics.friction, Tensor):
        return (_constant if has_modes(dynamics) else _turning)(dynamics, dt, like)
    step = sent_like(dt, like)

    def diagonal(q: Tensor, p: Tensor, normals: Tensor) -> Tensor:
        decay = dynamics.over_mass(dynamics.friction_at(q).clamp_min(0) * -step).expm1()
        return p + ((-decay * (2 + decay)).sqrt() * dynamics.momenta(normals) + decay * p)

    def midpoint(q: Tensor, p: Tensor, normals: Tensor) -> Tensor:
        friction, mass = dynamics.friction_at(q), dynamics.mass_matrix(p)
        friction = step * (friction.diag_embed() if friction.ndim == 2 else friction)
        strength = (2 * step / dynamics.held(dynamics.beta, p)).sqrt()
        shake = strength * matrices.times(dynamics.friction_root(q), normals)
        velocity = matrices.solve(2 * mass + friction, 2 * p + shake)
        return p + (shake - matrices.times(friction, velocity))

    return diagonal if dynamics.is_diagonal else midpoint
