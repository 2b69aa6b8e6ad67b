"""The effective diffusion D = lim Cov(Xₜ)/2t of the unwrapped positions.

With −Lψ ≈ b − E[b], the point Y = X + ψ(X) moves by the residual r and the noise s = (I + ∇ψ)σ, so

    D = ½E[ssᵀ] + sym ρ(dY/dt, r).

The first term is a sum of squares, and keeps its digits however small D is. With a density, the
second is −ρ(b* + L*ψ, r), where a second control helps. Without one, Y's own increments serve.
With no control at all they are both factors, which is Einstein's formula and cancels nothing.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._call import Call
from .._controls.ansatz.quadratic import Quadratic
from .._controls.control import Control, sized
from .._controls.equation import poisson_equations
from .._dynamics.geometry import Geometry
from .._dynamics.kinetic import Kinetic
from .._dynamics.matrices import times
from .._dynamics.thermal import Thermal
from .._foundation.caching import cached
from .._foundation.entries import shape_of
from .._foundation.functions import Function
from .._foundation.precision import DOUBLE_ROUNDING
from .._schemes.catalogue import scheme_for
from .._structure.scales import SOME
from .._structure.structure import Structure
from .._systems.survey import Survey
from ..kernels import sent_like
from .pairing import Pairing
from .problem import Factors, Problem
from .projection import Projection


class _Travel:
    """The positions whose spreading is wanted, and their velocities, the sources of the equations.

    An oblique wall pushes the others by a multiple of its own coordinate's change. A shear takes
    that off, and leaves the spreading as it is. Where none can, the positions count as pushed.
    """

    def __init__(self, structure: Structure, projection: Projection) -> None:
        self._structure, self._dynamics = structure, (dynamics := structure.dynamics)
        self._centre, self._projection = _centre_of_friction(structure), projection
        self._shear = None if dynamics.has_momenta else structure.obliqueness.shear
        self.is_pushed = structure.obliqueness.is_lasting and not dynamics.has_momenta
        self._varies = [True]
        if projection.rows and self._centre is None:
            # Inner forces cancel in a centre of mass, but for rounding.
            drift = self._spreading(dynamics.position_drift(structure.states))
            terms = drift.abs().mean(0) @ projection.matrix.abs().T
            self._varies = (projection(drift).std(0) > DOUBLE_ROUNDING * terms).tolist()

    def following(self) -> _Travel:
        """With a centre of friction that autograd can follow, as the friction moves it."""
        other = copy.copy(self)
        if self._centre is not None and self._dynamics.has_momenta:
            other._centre = _centre_of_friction(self._structure)
        return other

    def of(self, x: Tensor) -> Tensor:
        """The combinations that are wanted, of states or of their changes."""
        return self._projection(self._spreading(x))

    def _spreading(self, x: Tensor) -> Tensor:
        """The positions' columns of `x`, with zero for those that are confined, and for a clock."""
        dynamics, drive = self._dynamics, self._dynamics.geometry.drive
        if self._centre is not None:
            return x @ sent_like(self._centre, x)
        travelling, q = set(dynamics.geometry.travelling), x[..., : dynamics.dim]
        travelling -= {drive.axis} if drive else set()
        if len(travelling) == dynamics.geometry.own_dim:
            return dynamics.geometry.shown(q)
        q = q if self._shear is None else q @ dynamics.held(self._shear, q)
        q = q * sent_like([axis in travelling for axis in range(dynamics.dim)], q)
        return dynamics.geometry.shown(q)

    def forward(self, x: Tensor) -> Tensor:
        if self._centre is not None:
            return self._projection(torch.zeros_like(x[:, : self._dynamics.dim]))
        drift = self.of(self._dynamics.position_drift(x))
        return drift if all(self._varies) else drift * sent_like(self._varies, drift)

    def adjoint(self, x: Tensor) -> Tensor:
        return (
            self.forward(x)
            if self._centre is not None
            else self.of(self._dynamics.adjoint_drift(x))
        )


# They are made of the user's functions, which have had their trials.
for _source in (_Travel.forward, _Travel.adjoint):
    vars(_source)["acts_on_each_state"] = True


def _is_molecule(geometry: Geometry) -> bool:
    return bool(geometry.free.rows) and not (any(geometry.periods) or geometry.walls)


def _centre(weights: Tensor, ways: Tensor) -> Tensor | None:
    """From states to positions along the free `ways`, by the means with these `weights`."""
    centre = weights @ torch.linalg.pinv(ways @ weights[: ways.shape[1]]) @ ways
    return centre if torch.allclose(ways @ centre[: ways.shape[1]], ways) else None


def _centre_of_friction(structure: Structure) -> Tensor | None:
    """A matrix from states to positions that stay near the true ones, if those have a constant drift.

    A molecule's inner forces cancel in it. So it spreads as the noise alone says.
    """
    dynamics, states, geometry = structure.dynamics, structure.states, structure.dynamics.geometry
    if not _is_molecule(geometry):
        return None
    ways = geometry.free.directions(dynamics.dim)
    if isinstance(dynamics, Kinetic):
        friction = dynamics.friction_at(states[:1, : dynamics.dim])
        weights = torch.cat([times(friction.transpose(1, -1), ways).T, ways.T])
    elif (sigma := dynamics.diffusion(states[:1])).ndim == 3 and isinstance(dynamics, Thermal):
        weights = torch.linalg.pinv(sigma[0] @ sigma[0].T) @ ways.T
    else:
        weights = ways.T / dynamics.diffusivity(states[:1])[0, :, None].nan_to_num(0).clamp_min(
            1e-300
        )
    if (centre := _centre(weights, ways)) is None:
        return None
    drift = dynamics.drift(states)
    is_constant = (
        (drift @ centre).std(0) <= DOUBLE_ROUNDING * (drift.abs() @ centre.abs()).mean(0)
    ).all()
    return centre if is_constant else None


@cached
def _travel(structure: Structure, projection: Projection) -> _Travel:
    """Always the same, so that its methods are checked once."""
    return _Travel(structure, projection)


@dataclass(frozen=True)
class EffectiveDiffusion(Problem):
    """g is b. f is b*, or b again where b* is ±b, and `sign` times that is −b*."""

    travel: _Travel = field(kw_only=True)
    sign: int = 1

    @classmethod
    def of_positions(
        cls, survey: Survey, call: Call, pairing: Pairing, projection: Projection | None = None
    ) -> EffectiveDiffusion:
        projection = projection or Projection((survey.dynamics.geometry.own_dim,))
        dynamics, velocities = survey.dynamics, _travel(survey.structure, projection)
        is_own = dynamics.has_density and not dynamics.has_momenta
        alike = not is_own or survey.structure.reflection is not None
        f = velocities.forward if alike else velocities.adjoint
        equations = poisson_equations(survey, f, None if alike else velocities.forward, call)
        sign = -1 if is_own else 1
        shape = shape_of(pairing.entries, projection.shape, projection.shape)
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

    def first_control(self) -> Control | None:
        """It moves a molecule's positions to the centre whose noise is least, that of Zimm's theory.

        The static term is then Kirkwood's formula, and leaves the trajectories a few percent.
        """
        dynamics, geometry, x = self.dynamics, self.dynamics.geometry, self.structure.states
        if not _is_molecule(geometry) or dynamics.has_momenta or not dynamics.has_density:
            return None
        noise = dynamics.noise(x[: max(SOME, 2**21 // dynamics.dim**2)])
        friction = torch.linalg.pinv((noise.mT @ noise).mean(0), hermitian=True)
        ways = geometry.free.directions(dynamics.dim)
        if self.has_static or (centre := _centre(friction @ ways.T, ways)) is None:
            return None
        linear = self.travel.of(centre - torch.eye(len(centre)))
        nothing = x.new_zeros(len(centre), 1), linear, x.new_zeros(1, linear.shape[1])
        psi = Quadratic(self.structure.centre, *nothing, self.forward.source.shape)
        psi = psi.to(self.call.device, non_blocking=True)
        return sized(Control(psi, psi), dynamics.size)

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
