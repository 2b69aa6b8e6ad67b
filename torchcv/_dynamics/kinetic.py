"""Particles with momenta, friction and mass."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import Function, UserFunction
from .._foundation.given import parameters_behind
from .._foundation.precision import ROUNDING
from .._foundation.seeds import fixed_normals
from . import matrices
from .bounds import Walls
from .geometry import Geometry, Period
from .thermal import Thermal

_TRIED = 256


class Kinetic(Thermal):
    """dq = M⁻¹p dt, dp = (F − ∇V − ΓM⁻¹p) dt + √((Γ + Γᵀ)/β) dW.

    Attributes:
        friction: Γ as the user gave it: a number, a diagonal, a matrix or a function. The noise
            follows its symmetric part. The rest turns the momenta, as a magnetic field does.
        mass: M, as one of the first three.
    """

    def __init__(
        self,
        potential: Function,
        dim: int,
        beta: Any,
        force: Any,
        friction: Any,
        mass: Any,
        period: Period,
        walls: Walls,
        start: Any,
        time_period: Any,
    ) -> None:
        geometry = Geometry.of(dim, period, walls, time_period, momenta=True)
        super().__init__(potential, beta, force, geometry, start)
        dim = geometry.own_dim
        self.friction: UserFunction | Tensor
        if callable(friction):
            self.friction = self._coefficient_function("friction", friction)
        else:
            self.friction = matrices.coefficient("friction", friction, dim, dissipates=True)
            self._follow("friction", "friction", friction)
        self.mass = matrices.coefficient("mass", mass, dim)
        self._follow("mass", "mass", mass)
        self._require_own_baths()

    def _for_the_clock(self, name: str, constant: Tensor) -> Tensor:
        if name not in ("mass", "friction"):
            return super()._for_the_clock(name, constant)
        own = constant.new_full((1,), name == "mass")
        if constant.ndim == 2:
            return torch.block_diag(constant, own)
        return torch.cat([constant.expand(self.geometry.own_dim), own])

    @property
    def is_diagonal(self) -> bool:
        return len(self.friction.shape) < 2 and self.mass.ndim < 2

    def mass_matrix(self, like: Tensor) -> Tensor:
        """M."""
        return matrices.as_matrix(self.held(self.mass, like), self.dim).to(like)

    def over_mass(self, p: Tensor) -> Tensor:
        """M⁻¹p."""
        if self.mass.ndim < 2:
            return p * self.held(self.mass, p).reciprocal()
        return p @ torch.linalg.inv_ex(self.mass_matrix(p))[0]

    def velocity(self, x: Tensor) -> Tensor:
        """M⁻¹p, for states of any batch shape."""
        return self.over_mass(x[..., self.dim :])

    def position_drift(self, x: Tensor) -> Tensor:
        return self.velocity(x)

    def friction_at(self, q: Tensor) -> Tensor:
        """Γ as its diagonal, (K or 1, dim), or in full, (K or 1, dim, dim)."""
        friction = self._diagonal_or_matrix(self.friction, q)
        if friction.ndim == 2:
            return friction
        return friction if friction.shape[2] == self.dim else self._padded(friction.mT).mT

    def _dissipation(self, q: Tensor) -> Tensor:
        """Its symmetric part."""
        friction = self.friction_at(q)
        return friction if friction.ndim == 2 else matrices.symmetric(friction)

    def turning_at(self, q: Tensor) -> Tensor | None:
        """Its antisymmetric part, if it is a matrix."""
        if len(self.friction.shape) < 2:
            return None
        return ((friction := self.friction_at(q)) - friction.mT) / 2

    def turns(self, states: Tensor, or_may: bool = True) -> bool:
        """Whether there is such a part at these states, `or_may` be once a parameter has moved."""
        with torch.enable_grad():
            q = states[:_TRIED, : self.dim].detach()
            if (turning := self.turning_at(q)) is None:
                return False
            whole = self.friction_at(q)
            pairs = [(turning, whole)]
            if or_may and whole.requires_grad:
                weights = fixed_normals(*whole.shape).to(whole)
                leaves = parameters_behind(whole.clone())
                slopes = (
                    torch.autograd.grad(
                        (each * weights).sum(), leaves, None, True, materialize_grads=True
                    )
                    for each in (turning, whole)
                )
                pairs += zip(*slopes, strict=True)
        return any(part.norm() > ROUNDING * size.norm() for part, size in pairs)

    def friction_root(self, q: Tensor) -> Tensor:
        """A square root of the symmetric part of Γ, in the form of `friction_at`."""
        if len(self.friction.shape) < 2:
            return matrices.root(matrices.lifted(self.friction_at(q)))
        if isinstance(self.friction, UserFunction):
            return matrices.factor(matrices.lifted(self._dissipation(q)))
        factor = matrices.constant_factor(matrices.as_matrix(self.friction, self.dim))
        return self.held(factor, q)[None]

    def hamiltonian_drift(self, x: Tensor) -> Tensor:
        """The drift without the friction."""
        return torch.cat([self.velocity(x), self.force(x[:, : self.dim])], 1)

    def _damping(self, x: Tensor, adjoint: bool = False) -> Tensor:
        friction = self.friction_at(x[:, : self.dim])
        drag = matrices.times(friction.transpose(1, -1) if adjoint else friction, self.velocity(x))
        return torch.cat([torch.zeros_like(drag), drag], 1)

    def drift(self, x: Tensor) -> Tensor:
        return self.hamiltonian_drift(x) - self._damping(x)

    def adjoint_drift(self, x: Tensor) -> Tensor:
        return -self.hamiltonian_drift(x) - self._damping(x, adjoint=True)

    def _kicks(self, x: Tensor) -> Tensor:
        return self.friction_root(x[:, : self.dim]) * (2 / self.held(self.beta, x)).sqrt()

    def own_noise(self, x: Tensor) -> Tensor | None:
        return self._kicks(x) if len(self.friction.shape) < 2 else None

    def diffusion(self, x: Tensor) -> Tensor:
        root = self._kicks(x)
        return functional.pad(root.diag_embed() if root.ndim == 2 else root, (0, 0, self.dim, 0))

    @property
    def is_additive(self) -> bool:
        return isinstance(self.friction, Tensor)

    def diffusivity(self, x: Tensor) -> Tensor:
        friction = self.friction_at(x[:, : self.dim])
        if friction.ndim == 2:
            return (friction * self.held(self.beta, x)).reciprocal()
        return torch.linalg.inv_ex(friction * self.held(self.beta, x))[0].diagonal(0, 1, 2)

    def _thermal_factor(self, like: Tensor) -> Tensor:
        mass = matrices.as_matrix(self.held(self.mass, like), self.dim)
        return (torch.linalg.cholesky_ex(mass)[0] / self.held(self.beta, like).sqrt()).to(like)

    def thermal_spread(self, like: Tensor) -> Tensor:
        mass = self.held(self.mass, like)
        mass = mass.diagonal() if mass.ndim == 2 else mass
        return (mass / self.held(self.beta, like)).sqrt().expand(self.dim)

    def momenta(self, normals: Tensor) -> Tensor:
        if self.mass.ndim < 2:
            return normals * self.thermal_spread(normals)
        return normals @ self._thermal_factor(normals).T

    def kinetic_energy(self, x: Tensor) -> Tensor:
        return self.common_beta(x) * (x[:, self.dim :] * self.velocity(x)).sum(1) / 2

    def reflection(self, states: Tensor) -> Tensor | None:
        if self.turns(states, or_may=False):
            return None
        return states.new_tensor([1] * self.dim + [-1] * self.dim)

    def bounced(self, q: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """After elastic collisions with any bounds that `q` has passed."""
        bounds = self.geometry.bounds
        if not bounds:
            return q, p
        overshoot = bounds.overshoot(q)
        if self.mass.ndim < 2:
            return bounds.clamped(q + 2 * overshoot), torch.where(overshoot != 0, -p, p)
        inverse, axes = self.over_mass(torch.eye(self.dim).to(q)), torch.eye(self.dim).to(q)
        # One wall at a time, so that each collision keeps the energy.
        for axis in bounds.axes:
            way = bounds.overshoot(q)[:, axis, None]
            normal = inverse[axis] / inverse[axis, axis]
            q = q + 2 * way * normal
            p = p - 2 * torch.where(way != 0, (p * normal).sum(1, keepdim=True), 0) * axes[axis]
        return bounds.clamped(q), p

    def shear(self, like: Tensor) -> Tensor | None:
        """A bounce turns the velocity across the wall, and leaves the other momenta."""
        axes = torch.eye(self.dim).to(like)
        shares = self._along_walls(self.over_mass(axes))
        return None if shares is None else torch.block_diag(axes, axes + shares.T)

    def mirrored(self, x: Tensor) -> Tensor:
        return torch.cat(self.bounced(*x.chunk(2, 1)), 1) if self.geometry.bounds else x

    @property
    def responses(self) -> list[UserFunction | Tensor]:
        return [self.friction, self.mass]

    def require_valid(self) -> None:
        super().require_valid()
        matrices.coefficient("mass", self.mass, self.dim)
        if isinstance(self.friction, Tensor):
            matrices.coefficient("friction", self.friction, self.dim, dissipates=True)

    def require_valid_at(self, states: Tensor) -> None:
        if isinstance(self.friction, UserFunction):
            matrices.require_semidefinite_at("friction", self._dissipation(states[:, : self.dim]))

    def require_consistent(self, states: Tensor) -> None:
        super().require_consistent(states)
        if not self._dissipation(states[:, : self.dim]).any():
            raise ValueError(
                "friction must be positive somewhere, found zero at all typical states"
            )
