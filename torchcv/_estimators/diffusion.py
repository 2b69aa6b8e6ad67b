"""The effective diffusion D = lim Cov(Xₜ)/2t of the unwrapped positions.

With −Lψ ≈ b − E[b], the point Y = X + ψ(X) moves by the residual r and the noise s = (I + ∇ψ)σ, so

    D = ½E[ssᵀ] + sym ρ(dY/dt, r).

The first term is a sum of squares, and keeps its digits however small D is. With a density, the
second is −ρ(b* + L*ψ, r), where a second control helps. Without one, Y's own increments serve.
With no control at all they are both factors, which is Einstein's formula and cancels nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._call import Call
from .._controls.control import Control
from .._controls.equation import poisson_equations
from .._dynamics.dynamics import Dynamics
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

    def __init__(self, dynamics: Dynamics, walls: Obliqueness) -> None:
        self._dynamics = dynamics
        self._shear = None if dynamics.has_momenta else walls.shear
        self.is_pushed = walls.is_lasting and not dynamics.has_momenta

    def of(self, x: Tensor) -> Tensor:
        """The positions' columns of `x`, with zero for those that are confined."""
        dynamics = self._dynamics
        travelling, q = set(dynamics.geometry.travelling), x[..., : dynamics.dim]
        if len(travelling) == dynamics.dim:
            return q
        q = q if self._shear is None else q @ dynamics.held(self._shear, q)
        return q * sent_like([axis in travelling for axis in range(dynamics.dim)], q)

    def forward(self, x: Tensor) -> Tensor:
        return self.of(self._dynamics.position_drift(x))

    def adjoint(self, x: Tensor) -> Tensor:
        return self.of(self._dynamics.adjoint_drift(x))


@cached
def _travel(structure: Structure) -> _Travel:
    """Always the same, so that its methods are checked once."""
    return _Travel(structure.dynamics, structure.obliqueness)


@dataclass(frozen=True)
class EffectiveDiffusion(Problem):
    """g is b. f is b*, or b again where b* is ±b, and `sign` times that is −b*."""

    sign: int = 1

    @classmethod
    def of_positions(cls, survey: Survey, call: Call, pairing: Pairing) -> EffectiveDiffusion:
        dynamics, velocities = survey.dynamics, _travel(survey.structure)
        alike = not dynamics.has_density or survey.structure.reflection is not None
        f = velocities.forward if alike else velocities.adjoint
        equations = poisson_equations(survey, f, None if alike else velocities.forward, call)
        sign = -1 if dynamics.has_density and dynamics.size == dynamics.dim else 1
        shape = shape_of(pairing.entries, (dynamics.dim,), (dynamics.dim,))
        return cls(*equations, scheme_for(dynamics), shape, pairing, sign=sign)

    @property
    def has_static(self) -> bool:
        # A constant drift leaves ½E[σσᵀ] alone.
        return bool(self.variate) or not (
            self.forward.source.spread.any() or _travel(self.structure).is_pushed
        )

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

    def sides_of(self, control: Control) -> tuple[Function | None, Function | None]:
        if _travel(self.structure).is_pushed:
            raise ValueError(
                "control must be None or False here, since the walls reflect obliquely and so move "
                "the other coordinates too; found a Control"
            )
        return super().sides_of(control)

    def positions(self, x: Tensor) -> Tensor:
        return _travel(self.structure).of(x)

    def left(self, x: Tensor) -> Tensor:
        # Y's increments have the mean of the residual.
        return self.sign * super().left(x) if self.dynamics.has_density else self.right(x)

    def squares(self, noise: Tensor, tangents: Callable[[], Tensor]) -> Tensor:
        shakes = _travel(self.structure).of(noise) + tangents()
        return self.pair(shakes, shakes).sum(1) / 2

    def factors(self, f: Tensor, psi: Tensor, psi_adjoint: Tensor, right: Tensor) -> Factors:
        first = right if self.dynamics.has_density else torch.zeros_like(right)
        return Factors(first, psi, self.sign * psi_adjoint, right)
