"""A Poisson equation on a grid of splines, by one sparse linear solve.

The residual is made orthogonal to v − τLv for each spline v. That is Galerkin's method, which is
the best there is across a barrier, with a little of least squares, which keeps it stable where the
noise is weak or does not act.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._foundation.functions import Function
from ..kernels import beat
from .ansatz.spline import ORDER, Spline
from .equation import Equation
from .grid import Grid

# τ, over the time in which a cell's splines change.
_STABILISING = 0.1
# Of the strongest coupling. This much ties the coefficients together where there is no weight.
_TIE = 1e-25
# Of a source. Trajectories are not slowed by rounding errors below this.
_SLIGHT = 1e-3
# In kT: a barrier that a cell must not hold, and the depth beyond which none matters.
_DIP, _DEEPEST_RIM = 1.0, 20.0


class Solution(NamedTuple):
    """ψ; and at each of `Galerkin.states` its value, its slopes along the noise, and the residual."""

    psi: Spline
    values: Tensor
    slopes: Tensor
    residuals: Tensor


def _factorised(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    beat()
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


class Galerkin:
    """On the host. Means over the stationary law are those over `states` with these `weights`."""

    def __init__(self, grid: Grid, equation: Equation) -> None:
        self.grid, self.equation, dynamics = grid, equation, equation.dynamics
        log_weight = dynamics.log_mu if dynamics.has_density else self._surrogate
        self.nodes, self._weights, self._logs = grid.weighted_nodes(log_weight)
        self.states = self.nodes
        self.weights = self._weights
        self._drift = equation.drift(self.nodes)
        self._values, self._generated = grid.splines(self._drift, dynamics.noise(self.nodes))
        if not dynamics.has_density:
            self.states = x = equation.structure.states
            self.weights, self._drift = x.new_full([len(x)], 1 / len(x)), equation.drift(x)

    def _surrogate(self, x: Tensor) -> Tensor:
        """Any weight gives the solution in the end. This one falls more slowly than most laws."""
        structure = self.equation.structure
        columns = [line.column for line in self.grid.lines if not line.is_periodic]
        z = (x - structure.centre)[:, columns] / structure.spread[columns]
        return -2 * (1 + z * z).sqrt().sum(1)

    def _by_cell(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, (len(self._values), -1))

    @cached_property
    def _times(self) -> Tensor:
        """In which each cell's splines change, as (cells, 1, 1)."""
        values, generated = (
            each.flatten(1).norm(dim=1) for each in (self._values, self._generated)
        )
        return (values / generated).nan_to_num(0, 0)[:, None, None]

    @cached_property
    def _tests(self) -> Tensor:
        """The weighted v − τLv."""
        tests = self._values.addcmul(self._times, self._generated, value=-_STABILISING)
        return tests.mul_(self._by_cell(self._weights)[:, None])

    @cached_property
    def _extension(self) -> Any:
        return self.grid.extension()

    def _matrix(self, generated: Tensor) -> Any:
        """For the operator that makes these of the splines."""
        from scipy import sparse

        blocks, count = -(self._tests @ generated.mT), self._values.shape[1]
        blocks += _TIE * blocks.max() * (torch.eye(count) - 1 / count)
        rows = self.grid.places.int()[:, :, None].expand_as(blocks)
        entries = blocks.numpy().ravel(), (rows.flatten().numpy(), rows.mT.flatten().numpy())
        matrix = sparse.csr_matrix(entries, [math.prod(self.grid.shape)] * 2)
        return (self._extension.T @ (matrix @ self._extension)).tocsc()

    @cached_property
    def _factors(self) -> tuple[Any, int]:
        """Of the matrix with one number tied to the ground, and that number's place."""
        matrix = self._matrix(self._generated)
        ground = int(matrix.diagonal().argmax())
        matrix[ground, ground] *= 2
        return _factorised(matrix), ground

    def _loads(self, sources: Tensor) -> np.ndarray:
        by_cell = self._tests @ self._by_cell(sources)
        loads = sources.new_zeros(math.prod(self.grid.shape), by_cell.shape[2])
        loads.index_add_(0, self.grid.places.flatten(), by_cell.flatten(0, 1))
        return self._extension.T @ loads.numpy()

    def _shifted(self, found: np.ndarray, loads: np.ndarray, coupling: np.ndarray) -> np.ndarray:
        """`found`, with each pair of outputs that is coupled as at a frequency solved at that one."""
        own, mass = self._matrix(self._generated), self._matrix(self._values)
        for frequency in np.unique(coupling[coupling > 0]):
            real, imag = np.nonzero(coupling == frequency)
            both = _factorised(own + 1j * frequency * mass).solve(
                loads[:, real] + 1j * loads[:, imag]
            )
            found[:, real], found[:, imag] = both.real, both.imag
        return found

    def spline_for(self, sources: Tensor, shape: Sequence[int] | None = None) -> Spline:
        """The solution, up to a constant, for sources with these values (nodes, n), less their means."""
        loads = self._loads(functional.pad(sources - self._weights @ sources, (0, 1), value=1))
        factors, ground = self._factors
        found = factors.solve(loads)
        # The mean is the constant at which no current flows into the ground.
        found = found[:, :-1] - np.outer(found[:, -1], found[ground, :-1] / found[ground, -1])
        if (coupling := self.equation.coupling) is not None:
            found = self._shifted(found, loads, coupling.cpu().numpy())
        shape = sources.shape[1:] if shape is None else shape
        return self.grid.spline(torch.from_numpy(self._extension @ found), shape)

    def _transposed(self, free: np.ndarray) -> Tensor:
        """From weights on the solution's free numbers to those on the sources at the nodes."""
        loads = torch.from_numpy(self._extension @ self._factors[0].solve(free, "T"))
        return (self._tests.mT @ loads[self.grid.places]).flatten(0, 1)

    @cached_property
    def law(self) -> Tensor:
        """The weights on the nodes that give a source the mean that the solve does. It needs no density."""
        factors, ground = self._factors
        weights = self._transposed(np.eye(factors.shape[0], 1, -ground))[:, 0]
        return weights / weights.sum()

    def pulled_back(self, by_table: Tensor) -> Tensor:
        """From a number's slopes by the table of a solution to those by its sources at the nodes."""
        weights = self._transposed(
            self._extension.T @ by_table[: math.prod(self.grid.shape)].numpy()
        )
        return weights - self.law.outer(weights.sum(0))

    def solved(self, source: Function | None = None) -> Solution:
        """For the equation's own source or another from (K, d) to (K, n), less its mean."""
        function = source or self.equation.source
        sources = function(self.nodes)
        sources = sources - self._weights @ sources
        psi = self.spline_for(sources, None if source else self.equation.source.shape)
        values, slopes, generated = self._tangents(psi)
        residuals = generated + (sources if self.states is self.nodes else function(self.states))
        if (coupling := self.equation.coupling) is not None:
            residuals = residuals + values @ coupling.cpu()
        psi.table.sub_(centre := self.weights @ values)
        found = Solution(psi, values - centre, slopes, residuals - self.weights @ residuals)
        rate = self._by_cell(self._weights).sum(1) @ self._times.flatten().reciprocal().nan_to_num(
            0, 0
        )
        rounding = torch.finfo(torch.float32).eps * rate * self.size(found.values)
        harmless = _SLIGHT * (self._weights @ sources.square()).sqrt()
        psi.needs_double = bool((rounding > harmless).any())
        return found

    def _tangents(self, psi: Spline) -> tuple[Tensor, Tensor, Tensor]:
        beat()
        return psi.tangents(self.equation.dynamics, self.states, self._drift)

    def size(self, values: Tensor) -> Tensor:
        """The root mean square of each column, summed over any axis between."""
        squares = self.weights @ values.square().flatten(1)
        return squares.view(-1, values.shape[-1]).sum(0).sqrt()

    def change(self, solution: Solution, other: Spline, in_energy: bool) -> Tensor:
        """How far an `other` ψ lies from this one: in size, or in √(½E|σᵀ∇·|²)."""
        if in_energy:
            return self.size(self._tangents(other)[1] - solution.slopes) / 2**0.5
        gaps = other(self.states).view_as(solution.values) - solution.values
        return self.size(gaps - self.weights @ gaps)

    def within_cells(self, solution: Solution, power: float) -> Tensor:
        """The size of the residual times this `power` of its cell's time. It needs a density."""
        return self.size((self._by_cell(solution.residuals) * self._times**power).flatten(0, 1))

    @property
    def hides_a_barrier(self) -> bool:
        """Whether the density dips within a cell's length. All coarse grids would leak there alike."""
        count = len(self.grid.lines)
        logs = self._logs.view(*self.grid.cells, *[ORDER] * count)
        for axis, line in enumerate(self.grid.lines):
            along = logs.movedim((axis, count + axis), (-2, -1)).reshape(-1, ORDER * line.cells)
            ends: Any = {"mode": "circular"} if line.is_periodic else {"value": -math.inf}
            highest = functional.pad(along, (ORDER, ORDER), **ends).unfold(1, ORDER, 1).amax(2)
            rims = highest[:, : -ORDER - 1].minimum(highest[:, ORDER + 1 :])
            if ((rims > along + _DIP) & (rims > -_DEEPEST_RIM)).any():
                return True
        return False

    def roughness(self, solution: Solution) -> list[float]:
        """For each line, about what its cells' length adds to the mean square residual."""
        grid, found = self.grid, []
        coefficients = solution.psi.table[: math.prod(grid.shape)].view(*grid.shape, -1)
        coefficients, weights = coefficients / self.equation.spread, self._by_cell(self._weights)
        for axis in range(len(grid.lines)):
            # What L makes of coefficients that alternate along this line alone.
            numbers = torch.arange(self._values.shape[1]) // ORDER ** (len(grid.lines) - 1 - axis)
            costs = (weights * (self._generated * (-1) ** numbers[:, None]).sum(1).square()).sum(1)
            jumps = coefficients.diff(ORDER, axis).square().sum(-1)
            jumps = torch.cat([jumps, jumps.narrow(axis, -1, 1)], axis)
            for other in set(range(len(grid.lines))) - {axis}:
                jumps = jumps.narrow(other, 1, grid.cells[other])
            found.append(float(costs @ jumps.flatten()))
        return found
