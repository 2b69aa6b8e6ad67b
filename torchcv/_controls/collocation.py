"""A Poisson equation of Langevin dynamics on a torus, by conjugate gradients.

Streaming takes even polynomials in the momenta to odd ones and back, and friction only damps each.
So the odd ones can be eliminated, which leaves a symmetric and positive system for the even ones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation.devices import CPU
from ..kernels import beat
from .ansatz.fourier_hermite import wave_slopes
from .equation import Equation
from .harmonics import Harmonics, along

_MOST_ITERATIONS, _ROUNDING = 400, 1e-10


class Unsolved(Exception):
    """The density or the friction is too uneven, or the friction too low."""


class Collocation:
    """On the host. Its methods take and give fields of the `grid`, or raise `Unsolved`."""

    def __init__(self, grid: Harmonics) -> None:
        self.grid, self.parts = grid, grid.parts(CPU)
        self.weights, speeds, damping = self.parts
        self.rates = (damping.diagonal(0, -2, -1) @ grid.powers.T)[..., None, :]
        self._ladders = torch.tensordot(speeds, grid.lowering, 1)
        self._evens = slice(count := int((grid.degrees % 2 == 0).sum()))
        self._odds, self._sources = slice(count, None), dict[Any, Tensor]()

    def source(self, equation: Equation) -> Tensor:
        """Less its mean."""
        if equation.source not in self._sources:
            field = self.grid.field(equation.source, CPU)
            self._sources[equation.source] = self.parts.centred(field)
        return self._sources[equation.source]

    def mean(self, products: Tensor) -> Tensor:
        """From the products of two fields' coefficients to the mean of theirs, for each output."""
        return (self.weights * products).sum(-1).flatten(0, -2).sum(0)

    def energy(self, field: Tensor) -> Tensor:
        """−⟨ψ, Lψ⟩, which for a solution is ρ of its source with itself."""
        return self.mean(self.rates * field.square())

    def _streamed(self, field: Tensor, own: slice, other: slice) -> Tensor:
        """From its `own` polynomials to the `other`, and times the weights."""
        raising, lowering = self._ladders.mT[:, own, other], self._ladders[:, own, other]
        return self.grid.streamed(field, self.weights, raising, lowering)

    def generated(self, field: Tensor, is_adjoint: bool) -> Tensor:
        streamed = self._streamed(field, slice(None), slice(None)) / self.weights
        return (-streamed if is_adjoint else streamed) - self.rates * field

    @cached_property
    def _overdamped(self) -> Tensor:
        """The Cholesky factor of the system for √weights·ψ, where ψ has no degree above the first."""
        grid, root = self.grid, self.weights.sqrt().flatten()
        spreading = (
            self.weights.flatten()[:, None] / self.rates.flatten(0, -2)[:, grid.degrees == 1]
        )
        units = root.reciprocal().diag().view(*grid.counts, -1)
        slopes = torch.stack([along(d, axis, units) for axis, d in enumerate(grid.derivatives)], -1)
        currents = slopes @ self._ladders[:, grid.degrees == 1, 0]
        currents = currents * spreading.view(*grid.counts, 1, -1)
        flows = (currents @ self._ladders[:, grid.degrees == 1, 0].T).unbind(-1)
        parts = (along(d.T, axis, flows[axis]) for axis, d in enumerate(grid.derivatives))
        matrix = reduce(torch.add, parts).flatten(0, -2) / root[:, None]
        # A constant is ruled out.
        factor, fault = torch.linalg.cholesky_ex(
            matrix + matrix.diagonal().median() * root.outer(root)
        )
        if fault:
            raise Unsolved
        return factor

    def _overdamped_solution(self, loads: Tensor) -> Tensor:
        found = torch.cholesky_solve(loads.flatten(0, -3)[..., 0], self._overdamped)
        return found.view(*loads.shape[:-1], 1)

    def conserving(self, residual: Tensor, is_adjoint: bool) -> Tensor:
        """What to add to a ψ, so that its `residual` has a mean of zero at each position."""
        root = self.weights.sqrt()
        level = self._overdamped_solution(root * residual[..., :1]) / root
        flow = self._streamed(level, slice(1), slice(1, None)) / (
            self.weights * self.rates[..., 1:]
        )
        return torch.cat([level, -flow if is_adjoint else flow], -1)

    @cached_property
    def _smooth_rates(self) -> Tensor:
        """The system's diagonal in waves and even polynomials, were the potential's slope uniform."""
        weights, grid = self.weights, self.grid
        rates = (weights * self.rates).flatten(0, -2).sum(0)
        links = (self._ladders.square() + self._ladders.mT.square())[:, self._evens, self._odds]
        total = rates[self._evens]
        for axis, spreading in enumerate(links @ rates[self._odds].reciprocal()):
            slope = along(grid.derivatives[axis], axis, weights.sqrt())
            squares = (wave_slopes(grid.counts[axis]) * grid.wavenumbers[axis]).square().sum(0)
            squares = (squares + slope.square().sum()).view(-1, *[1] * (weights.ndim - 1 - axis))
            total = total + squares * spreading
        return total[..., 1:]

    def _preconditioned(self, loads: Tensor) -> Tensor:
        field = self.grid.to_waves(loads[..., 1:]) / self._smooth_rates
        return torch.cat([self._overdamped_solution(loads[..., :1]), self.grid.to_nodes(field)], -1)

    def solution(
        self, source: Tensor, is_adjoint: bool, unsolved: float, guess: Tensor | None
    ) -> Tensor:
        """For a centred `source`, until this share of it is `unsolved`."""
        from scipy.sparse.linalg import LinearOperator, cg

        weights, evens, odds, sign = self.weights, self._evens, self._odds, 1 - 2 * is_adjoint
        sizes, root = self.mean(source.square()).sqrt()[:, None], weights.sqrt()
        scale = root / sizes.where(sizes > 0, 1)
        source, damping = root * scale * source, weights * self.rates
        even, odd = damping[..., evens].contiguous(), damping[..., odds].contiguous()
        loads = source[..., evens] + sign * self._streamed(source[..., odds] / odd, odds, evens)
        loads = loads / root

        def eliminated(field: Tensor) -> Tensor:
            beat()
            flow = self._streamed(field := field / root, evens, odds) / odd
            return (even * field - self._streamed(flow, odds, evens)) / root

        def operator(function: Callable[[Tensor], Tensor]) -> Any:
            on_rows = lambda row: function(torch.from_numpy(row).view(loads.shape)).numpy().ravel()
            return LinearOperator([loads.numel()] * 2, on_rows, dtype=np.float64)

        if not loads.isfinite().all():
            raise Unsolved
        found, stalled = cg(
            operator(eliminated),
            loads.numpy().ravel(),
            None if guess is None else (scale * guess[..., evens]).numpy().ravel(),
            rtol=0,
            atol=max(unsolved, _ROUNDING),
            maxiter=_MOST_ITERATIONS,
            M=operator(self._preconditioned),
        )
        if stalled:
            raise Unsolved
        field = torch.from_numpy(found).view(loads.shape) / root
        flow = (source[..., odds] + sign * self._streamed(field, evens, odds)) / odd
        return self.parts.centred(sizes * torch.cat([field, flow], -1))
