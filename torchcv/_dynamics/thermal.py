"""Particles in a potential V, in a heat bath at the inverse temperature β."""

from __future__ import annotations

import abc
from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.functions import Function, UserFunction, gradient, vector_shapes
from .._foundation.precision import ROUNDING
from .dynamics import Dynamics
from .freedom import Free
from .geometry import Geometry


class Thermal(Dynamics):
    """Without a force of the user's, the positions have the density exp(−βV)."""

    missing_density = "under this force or between unequal baths the law has no known density"

    def __init__(
        self, potential: Function, beta: Any, force: Any, geometry: Geometry, start: Any
    ) -> None:
        super().__init__(geometry, start)
        dim = geometry.own_dim
        self.beta = arguments.positive_tensor("beta", beta, dim)
        self._follow("beta", "beta", beta)
        self._potential = self._scalar_function("potential", potential)
        self._force: UserFunction | Tensor | None = None
        if callable(force):
            self._force = self._in_cell(
                self._function("force", force, vector_shapes(dim), f"(..., {dim})")
            )
        elif force is not None:
            self._force = arguments.real_tensor("force", force)
            if self._force.shape not in ((), (1,), (dim,)):
                raise ValueError(
                    f"force must be a number, have shape ({dim},) or be a function, found shape "
                    f"{tuple(self._force.shape)}"
                )
            self._follow("_force", "force", force)

    def _for_the_clock(self, name: str, constant: Tensor) -> Tensor:
        if name == "beta":
            return torch.cat([constant, constant[-1:]]) if constant.numel() > 1 else constant
        return self._padded(constant.expand(1, self.geometry.own_dim))[0]

    @property
    def is_forced(self) -> bool:
        """Whether the user adds a force."""
        force = self._force
        return isinstance(force, UserFunction) or (
            force is not None and (force.requires_grad or bool(force.any()))
        )

    @property
    def has_several_baths(self) -> bool:
        """Whether the temperatures differ, or a gradient would make them."""
        return self.beta.numel() > 1 and (self.beta.requires_grad or bool(self.beta.diff().any()))

    def common_beta(self, like: Tensor) -> Tensor:
        """The one β of a system in equilibrium."""
        return (
            self.held(self.beta, like).mean()
            if self.beta.numel() > 1
            else self.held(self.beta, like)
        )

    @property
    def has_density(self) -> bool:
        return not (isinstance(self._force, UserFunction) or self.geometry.is_driven)

    def drives(self, geometry: Geometry) -> bool:
        if geometry.hides_clock or self.has_several_baths:
            return True
        if not isinstance(self._force, Tensor):
            return False
        periodic = [axis for axis, period in enumerate(geometry.periods) if period]
        ways = geometry.free.joined(Free(tuple(periodic))).directions(self.dim)
        force = self._force.detach().to(ways).expand(self.dim)
        # The change to a cell's coordinates rounds.
        rounding = ROUNDING**2 * force.norm() * bool(geometry.cell)
        return bool(
            ((ways @ force).abs() > rounding).any() or (len(ways) and self._force.requires_grad)
        )

    def force(self, q: Tensor) -> Tensor:
        """F − ∇V."""
        q = self.geometry.inside(q)
        force, added = -gradient(self._potential, q), self._force
        force = self._padded(self.geometry.unclocked(force))
        if added is None:
            return force
        return force + (
            self.held(added, q) if isinstance(added, Tensor) else self._padded(added(q))
        )

    def log_density(self, q: Tensor) -> Tensor:
        energy = self._potential(self.geometry.inside(q))[:, 0]
        if isinstance(self._force, Tensor):
            energy = energy - (self.held(self._force, q) * q).sum(1)
        return -self.common_beta(q) * energy

    @property
    @abc.abstractmethod
    def is_diagonal(self) -> bool:
        """Whether its `responses` couple no two coordinates."""

    @property
    @abc.abstractmethod
    def responses(self) -> list[UserFunction | Tensor]:
        """What says how it answers to a force: friction and mass, or a mobility."""

    @property
    def functions(self) -> list[UserFunction]:
        given = self._potential, self._force, *self.responses
        return [each for each in given if isinstance(each, UserFunction)]

    @property
    def constants(self) -> list[Tensor]:
        given = self.beta, self._force, *self.responses
        return [each for each in given if isinstance(each, Tensor)]

    def _require_own_baths(self) -> None:
        if self.has_several_baths and (self.geometry.cell or not self.is_diagonal):
            matrix = "friction or mass" if self.has_momenta else "mobility"
            raise ValueError(
                f"beta must be one number where {'period' if self.geometry.cell else matrix} is a "
                "matrix, since a coordinate then has no bath of its own, found shape "
                f"{tuple(self.beta.shape)}"
            )

    def require_valid(self) -> None:
        arguments.positive_tensor("beta", self.beta, self.dim)
        self._require_own_baths()

    def require_consistent(self, states: Tensor) -> None:
        self.require_valid_at(states)
