"""The effective diffusion D = lim Cov(Xₜ)/2t of the unwrapped positions.

With −Lψ ≈ b − E[b], the point Y = X + ψ(X) moves by the residual r and the noise s = (I + ∇ψ)σ, so

    D = ½E[ssᵀ] + sym ρ(dY/dt, r).

The first term is a sum of squares, and keeps its digits however small D is. With a density, the
second is −ρ(b* + L*ψ, r), where a second control helps. Without one, Y's own increments serve.
With no control at all they are both factors, which is Einstein's formula and cancels nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._call import Call
from .._controls.control import Control
from .._controls.equation import poisson_equations
from .._dynamics.dynamics import Dynamics
from .._dynamics.kinetic import Kinetic
from .._dynamics.matrices import as_matrix
from .._foundation.caching import cached
from .._foundation.entries import shape_of
from .._foundation.functions import Function
from .._schemes.catalogue import scheme_for
from .._structure.boundaries import Obliqueness
from .._structure.structure import Structure
from .._systems.survey import Survey
from ..kernels import sent_like
from .pairing import Pairing
from .problem import Factors, Problem


class _Travel:
    """The positions whose spreading is wanted, and their velocities, the sources of the equations.

    An oblique wall pushes the others by a multiple of its own coordinate's change. A shear takes
    that off, and leaves the spreading as it is. Where none can, the positions count as pushed.
    """

    def __init__(self, dynamics: Dynamics, walls: Obliqueness, centre: Tensor | None) -> None:
        self._dynamics, self._centre = dynamics, centre
        self._shear = None if dynamics.has_momenta else walls.shear
        self.is_pushed = walls.is_lasting and not dynamics.has_momenta

    def of(self, x: Tensor) -> Tensor:
        """The positions' columns of `x`, with zero for those that are confined."""
        dynamics = self._dynamics
        if self._centre is not None:
            return x @ sent_like(self._centre, x)
        travelling, q = set(dynamics.geometry.travelling), x[..., : dynamics.dim]
        if len(travelling) == dynamics.dim:
            return q
        q = q if self._shear is None else q @ dynamics.held(self._shear, q)
        return q * sent_like([axis in travelling for axis in range(dynamics.dim)], q)

    def forward(self, x: Tensor) -> Tensor:
        if self._centre is not None:
            return torch.zeros_like(x[:, : self._dynamics.dim])
        return self.of(self._dynamics.position_drift(x))

    def adjoint(self, x: Tensor) -> Tensor:
        return (
            self.forward(x)
            if self._centre is not None
            else self.of(self._dynamics.adjoint_drift(x))
        )


def _centre_of_friction(structure: Structure) -> Tensor | None:
    """A matrix from states to positions that stay near the true ones, if those have a constant drift.

    A molecule's inner forces cancel in it. So it spreads as the noise alone says.
    """
    dynamics, states, geometry = structure.dynamics, structure.states, structure.dynamics.geometry
    if not geometry.free.rows or any(geometry.periods) or geometry.walls:
        return None
    ways = geometry.free.directions(dynamics.dim)
    if isinstance(dynamics, Kinetic):
        friction = dynamics.friction_at(states[:1, : dynamics.dim])[0]
        weights = torch.cat([as_matrix(friction, dynamics.dim) @ ways.T, ways.T])
    else:
        weights = ways.T / dynamics.diffusivity(states[:1])[0, :, None].nan_to_num(0).clamp_min(
            1e-300
        )
    centre = weights @ torch.linalg.pinv(ways @ weights[: dynamics.dim]) @ ways
    drift = dynamics.drift(states)
    is_constant = ((drift @ centre).std(0) <= 1e-12 * (drift.abs() @ centre.abs()).mean(0)).all()
    return centre if is_constant and torch.allclose(ways @ centre[: dynamics.dim], ways) else None


@cached
def _travel(structure: Structure, may_project: bool) -> _Travel:
    """Always the same, so that its methods are checked once."""
    centre = _centre_of_friction(structure) if may_project else None
    return _Travel(structure.dynamics, structure.obliqueness, centre)


@dataclass(frozen=True)
class EffectiveDiffusion(Problem):
    """g is b. f is b*, or b again where b* is ±b, and `sign` times that is −b*."""

    travel: _Travel = field(kw_only=True)
    sign: int = 1

    @classmethod
    def of_positions(cls, survey: Survey, call: Call, pairing: Pairing) -> EffectiveDiffusion:
        # A gradient needs a control, and so the drift as it is.
        has_gradient = call.wants_gradient and any(
            t.requires_grad for t in survey.definition.outside
        )
        dynamics, velocities = survey.dynamics, _travel(survey.structure, not has_gradient)
        alike = not dynamics.has_density or survey.structure.reflection is not None
        f = velocities.forward if alike else velocities.adjoint
        equations = poisson_equations(survey, f, None if alike else velocities.forward, call)
        sign = -1 if dynamics.has_density and dynamics.size == dynamics.dim else 1
        shape = shape_of(pairing.entries, (dynamics.dim,), (dynamics.dim,))
        return cls(*equations, scheme_for(dynamics), shape, pairing, travel=velocities, sign=sign)

    @property
    def has_static(self) -> bool:
        # A constant drift leaves ½E[σσᵀ] alone.
        return bool(self.variate) or not (self.forward.source.spread.any() or self.travel.is_pushed)

    @property
    def has_squares(self) -> bool:
        return True

    @property
    def uses_increments(self) -> bool:
        return not self.has_static or (bool(self.variate) and not self.dynamics.has_density)

    @property
    def is_symmetric(self) -> bool:
        return not self.has_static

    @property
    def relaxation(self) -> float:
        return 1 / self.rates.fastest

    @property
    def exchanged(self) -> list[Function]:
        """A particle's mean velocity is the same in any order."""
        return []

    def sides_of(self, control: Control) -> tuple[Function | None, Function | None]:
        if self.travel.is_pushed:
            raise ValueError(
                "control must be None or False here, since the walls reflect obliquely and so move "
                "the other coordinates too; found a Control"
            )
        return super().sides_of(control)

    def positions(self, x: Tensor) -> Tensor:
        return self.travel.of(x)

    def left(self, x: Tensor) -> Tensor:
        # Y's increments have the mean of the residual.
        return self.sign * super().left(x) if self.dynamics.has_density else self.right(x)

    def squares(self, noise: Tensor, tangents: Callable[[], Tensor]) -> Tensor:
        shakes = self.travel.of(noise) + tangents()
        return self.pair(shakes, shakes).sum(1) / 2

    def factors(self, f: Tensor, psi: Tensor, psi_adjoint: Tensor, right: Tensor) -> Factors:
        first = right if self.dynamics.has_density else torch.zeros_like(right)
        return Factors(first, psi, self.sign * psi_adjoint, right)
