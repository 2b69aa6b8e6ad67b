"""Particles without inertia."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._foundation.functions import Function, UserFunction
from ..kernels import partials, through_a_kernel
from . import matrices
from .bounds import Walls
from .geometry import Geometry, Period
from .thermal import Thermal


class Brownian(Thermal):
    """dX = (M(F − ∇V) + ∇·M/β) dt + √(2M/β) dW.

    Attributes:
        mobility: M as a number, a diagonal, a matrix or a function; or None for the identity.
    """

    mobility: UserFunction | Tensor | None = None

    def __init__(
        self,
        potential: Function,
        dim: int,
        beta: Any,
        force: Any,
        mobility: Any,
        period: Period,
        walls: Walls,
        start: Any,
        time_period: Any,
    ) -> None:
        geometry = Geometry.of(dim, period, walls, time_period)
        super().__init__(potential, beta, force, geometry, start)
        if callable(mobility):
            self.mobility = self._coefficient_function("mobility", mobility)
        elif mobility is not None or geometry.cell:
            mobility = 1 if mobility is None else mobility
            self.mobility = matrices.coefficient("mobility", mobility, geometry.own_dim)
            self._follow("mobility", "mobility", mobility)
        self._require_own_baths()

    def _for_the_clock(self, name: str, constant: Tensor) -> Tensor:
        return constant if name == "mobility" else super()._for_the_clock(name, constant)

    @property
    def is_diagonal(self) -> bool:
        return self.mobility is None or len(self.mobility.shape) < 2

    @property
    def is_additive(self) -> bool:
        return not isinstance(self.mobility, UserFunction)

    def _own_beta(self, like: Tensor) -> Tensor:
        return self.geometry.unclocked(self.held(self.beta, like).expand(self.dim))

    def _shaped(self, flat: Tensor) -> Tensor:
        """Entries of M as its diagonal or in full, (K or 1, own_dim, ...)."""
        dim = self.geometry.own_dim
        return flat.expand(-1, dim) if self.is_diagonal else flat.unflatten(1, (dim, dim))

    def mobility_at(self, x: Tensor) -> Tensor:
        """M, in that form."""
        if isinstance(self.mobility, UserFunction):
            return self._shaped(self.mobility(self.geometry.inside(x)))
        assert self.mobility is not None
        held = self.held(self.mobility, x)
        return self._shaped((held if self.is_diagonal else matrices.symmetric(held)).reshape(1, -1))

    def _entries(self, x: Tensor) -> Tensor:
        return self.mobility_at(x).flatten(1)

    def drift(self, x: Tensor) -> Tensor:
        is_large = isinstance(self.mobility, UserFunction) and self.mobility.is_large(x)
        fused = through_a_kernel(self._drift, x) if is_large and not x.requires_grad else None
        return self._drift(x) if fused is None else fused

    def _drift(self, x: Tensor) -> Tensor:
        force, dim = self.geometry.unclocked(self.force(x)), self.geometry.own_dim
        if self.mobility is None:
            return self._padded(force, 1)
        if self.is_additive:
            return self._padded(matrices.times(self.mobility_at(x), force), 1)
        axes = list(range(dim)) * (1 if self.is_diagonal else dim)
        mobility, slopes = map(self._shaped, partials(self._entries, x, axes))
        divergence = matrices.as_rows(slopes).sum(2)
        return self._padded(matrices.times(mobility, force) + divergence / self._own_beta(x), 1)

    adjoint_drift = drift

    def root_of(self, mobility: Tensor, is_checked: bool = True) -> Tensor:
        """In the form of `diffusion`. Where M is indefinite, it has NaN or else zero on its diagonal."""
        if self.is_diagonal:
            root = matrices.root(matrices.lifted(mobility))
            return self._padded(root.where(mobility >= 0, torch.nan) if is_checked else root)
        if self.is_additive:
            root = torch.linalg.cholesky_ex(mobility.double())[0].to(mobility)
        else:
            root = matrices.factor(mobility, is_checked)
        return self._padded(self._padded(root).mT).mT

    def strength(self, like: Tensor) -> Tensor:
        """√(2/β) for each noise, (1, dim)."""
        return self._padded((2 / self._own_beta(like)).sqrt()[None])

    def diffusion(self, x: Tensor) -> Tensor:
        if self.mobility is None:
            return self.strength(x)
        return self.root_of(self.mobility_at(x)) * self.strength(x)

    def reflection(self, states: Tensor) -> Tensor:
        return states.new_ones(self.dim)

    @property
    def responses(self) -> list[UserFunction | Tensor]:
        return [] if self.mobility is None else [self.mobility]

    def require_valid(self) -> None:
        super().require_valid()
        if isinstance(self.mobility, Tensor):
            matrices.coefficient("mobility", self.mobility, self.geometry.own_dim)

    def require_valid_at(self, states: Tensor) -> None:
        if self.is_additive:
            return
        mobility = self.mobility_at(states[: max(8, 2**20 // self.dim**2)])
        matrices.require_semidefinite_at("mobility", mobility)
        # What cannot move keeps its start, and the law is then not exp(−βV).
        mean = mobility.mean(0)
        matrices.require_semidefinite("mobility", matrices.as_matrix(mean, len(mean)), True)
