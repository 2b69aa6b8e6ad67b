"""Langevin's generator on a torus, for functions given by Hermite coefficients at a grid's nodes.

In standard normal momenta z with derivatives aⱼ, and with the velocity Wz,

    ⟨φ, Lψ⟩ = Σ Wᵢⱼ (⟨aⱼφ, ∂ᵢψ⟩ − ⟨∂ᵢφ, aⱼψ⟩) − Σ ⟨aₖφ, Gⱼₖ aⱼψ⟩.

That needs the density at the nodes and no force, and keeps the density stationary on any grid.
Fields have the shape (*counts, outputs, polynomials).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from .._dynamics.kinetic import Kinetic
from .._dynamics.matrices import symmetric
from .._foundation.functions import Function
from .._foundation.precision import ROUNDING
from .._systems.survey import Survey
from ..kernels import sent
from .ansatz.fourier_hermite import FourierHermite, hermites, lowering, powers, wave_slopes, waves

_FIRST_DEGREE = 4
# Along an angle that the density does not feel. One node would not grow.
_LEAST_COUNT = 3
# Of nodes, which one dense matrix couples, and of unknowns. The largest solve takes a second or two.
_MOST_NODES, _MOST_UNKNOWNS = 1500, 2**18


def along(matrix: Tensor, axis: int, field: Tensor) -> Tensor:
    before, (count, *after) = field.shape[:axis], field.shape[axis:]
    return (matrix @ field.reshape(math.prod(before), count, -1)).view(*before, -1, *after)


class GeneratorParts(NamedTuple):
    """All that L takes from the system: the nodes' weights as a field, W, and G at each node."""

    weights: Tensor
    speeds: Tensor
    damping: Tensor

    def centred(self, field: Tensor) -> Tensor:
        mean = (self.weights * field[..., :1]).flatten(0, -3).sum(0)
        return torch.cat([field[..., :1] - mean, field[..., 1:]], -1)


def _speeds(dynamics: Kinetic, axes: Tensor) -> Tensor:
    return dynamics.over_mass(dynamics.momenta(axes)).T


def _damping(dynamics: Kinetic, q: Tensor, axes: Tensor) -> Tensor:
    friction, speeds = dynamics.friction_at(q), _speeds(dynamics, axes)
    friction = friction.diag_embed() if friction.ndim == 2 else friction
    return dynamics.common_beta(q) * speeds.T @ friction @ speeds


@dataclass(frozen=True, eq=False)
class Harmonics:
    """So many nodes along each position, and polynomials in z up to a total `degree`.

    The rows of `axes` are the directions of z, along which the friction acts separately.
    """

    dynamics: Kinetic
    axes: Tensor
    least_rate: float
    counts: tuple[int, ...]
    degree: int

    @classmethod
    def of(cls, survey: Survey) -> Harmonics | None:
        """The coarsest that resolves the density, for a system that has this form."""
        dynamics, rule = survey.dynamics, survey.product_rule
        if not (rule and isinstance(dynamics, Kinetic) and dynamics.has_density):
            return None
        if not all(dynamics.geometry.periods[: dynamics.dim]) or dynamics.geometry.drive:
            return None
        q = survey.structure.states[:, : dynamics.dim]
        damping = _damping(dynamics, q, torch.eye(dynamics.dim, dtype=torch.float64))
        axes = torch.linalg.eigh(symmetric(damping).mean(0))[1].T
        damping = axes @ damping @ axes.T
        rates = damping.diagonal(0, 1, 2)
        if not (damping - rates.diag_embed()).abs().max() < ROUNDING * rates.min():
            return None
        return cls(dynamics, axes, float(rates.min()), (), 0).with_cells(
            [*rule.least_counts, _FIRST_DEGREE]
        )

    @property
    def cells(self) -> tuple[int, ...]:
        return *self.counts, self.degree

    def with_cells(self, cells: Sequence[float]) -> Harmonics:
        """An even count would leave one wave without a slope, as if it were a constant."""
        counts = tuple(max(math.floor(count) | 1, _LEAST_COUNT) for count in cells[:-1])
        return replace(self, counts=counts, degree=math.ceil(cells[-1]))

    def is_too_large(self, outputs: int) -> bool:
        nodes, polynomials = (
            math.prod(self.counts),
            math.comb(self.degree + len(self.counts), self.degree),
        )
        return nodes > _MOST_NODES or nodes * polynomials * outputs > _MOST_UNKNOWNS

    @cached_property
    def powers(self) -> Tensor:
        """Of each momentum in each polynomial."""
        return self.axes.new_tensor(powers(len(self.counts), self.degree))

    @cached_property
    def degrees(self) -> Tensor:
        return self.powers.sum(1)

    @cached_property
    def wavenumbers(self) -> Tensor:
        return 2 * math.pi / self.axes.new_tensor(self.dynamics.geometry.periods[: len(self.axes)])

    @cached_property
    def _angles(self) -> list[Tensor]:
        return [2 * math.pi * torch.arange(n, dtype=torch.float64) / n for n in self.counts]

    @cached_property
    def transforms(self) -> list[Tensor]:
        """For each position, the orthogonal matrix from the sizes of waves to values at the nodes."""
        return [waves(each, len(each)) / len(each) ** 0.5 for each in self._angles]

    @cached_property
    def derivatives(self) -> list[Tensor]:
        pairs = zip(self.wavenumbers, self.transforms, strict=True)
        return [k * each @ wave_slopes(len(each)) @ each.T for k, each in pairs]

    @cached_property
    def lowering(self) -> Tensor:
        return lowering(len(self.counts), self.degree)

    @cached_property
    def positions(self) -> Tensor:
        return torch.cartesian_prod(*self._angles).view(-1, len(self.counts)) / self.wavenumbers

    def momenta(self, z: Tensor) -> Tensor:
        return self.dynamics.momenta(z @ sent(self.axes, z.device))

    def damping(self, q: Tensor) -> Tensor:
        """G, at each position or for all."""
        return _damping(self.dynamics, q, sent(self.axes, q.device))

    def parts(self, device: torch.device) -> GeneratorParts:
        """On the host, from functions that are evaluated on the `device`."""
        q = sent(self.positions, device)
        weights = self.dynamics.log_density(q).cpu().softmax(0).view(*self.counts, 1, 1)
        speeds = _speeds(self.dynamics, sent(self.axes, device)).cpu()
        damping = self.damping(q).cpu().expand(len(q), -1, -1)
        return GeneratorParts(weights, speeds, damping.unflatten(0, self.counts))

    def field(self, function: Function, device: torch.device) -> Tensor:
        """Of a function of states, by Gauss's rule in the momenta."""
        z, shares = (
            torch.cartesian_prod(*[torch.from_numpy(each)] * len(self.counts))
            for each in hermegauss(self.degree + 1)
        )
        z, shares = z.view(len(z), -1), shares.view(len(z), -1).prod(1, keepdim=True)
        q, p = sent(self.positions, device), self.momenta(sent(z, device))
        x = torch.cat(torch.broadcast_tensors(q[:, None], p), -1)
        values = function(x.flatten(0, 1)).cpu().view(*self.counts, len(z), -1)
        return values.mT @ (hermites(z, powers(z.shape[1], self.degree)) * shares / shares.sum())

    def streamed(self, field: Tensor, weights: Tensor, raising: Tensor, lowering: Tensor) -> Tensor:
        """The weights times L without its friction, from Σⱼ Wᵢⱼaⱼ and its transpose for each i."""
        weighted, total = weights * field, field.new_zeros(())
        for axis, slope in enumerate(self.derivatives):
            rising = weights * along(slope, axis, field) @ raising[axis]
            total = total + rising + along(slope, axis, weighted @ lowering[axis])
        return total

    def form(self, own: GeneratorParts, phi: Tensor, psi: Tensor) -> Tensor:
        """⟨φ, Lψ⟩, summed over the outputs."""
        ladders = torch.tensordot(own.speeds, self.lowering, 1)
        left, right = (torch.tensordot(each, self.lowering, ([-1], [1])) for each in (phi, psi))
        friction = torch.einsum("...okh,...jk,...ojh->...", left, own.damping, right)
        streaming = phi * self.streamed(psi, own.weights, ladders.mT, ladders)
        return streaming.sum() - friction.flatten() @ own.weights.flatten()

    def to_waves(self, field: Tensor) -> Tensor:
        for axis, each in enumerate(self.transforms):
            field = along(each.T, axis, field)
        return field

    def to_nodes(self, field: Tensor) -> Tensor:
        for axis, each in enumerate(self.transforms):
            field = along(each, axis, field)
        return field

    def function(self, field: Tensor, shape: Sequence[int]) -> FourierHermite:
        """The one that has these values at the nodes."""
        table = self.to_waves(field) / math.prod(self.counts) ** 0.5
        whitening = self.momenta(torch.eye(len(self.axes)).double()).inverse()
        tensors = {"table": table, "wavenumbers": self.wavenumbers, "whitening": whitening}
        return FourierHermite(self.degree, shape, tensors)

    def field_of(self, psi: Any) -> Tensor | None:
        """Of a `function` of any grid in as many positions, as far as the degree allows."""
        if not (isinstance(psi, FourierHermite) and len(psi.cells) == len(self.cells)):
            return None
        field = psi.table.detach().to(self.axes)
        for axis, angles in enumerate(self._angles):
            field = along(waves(angles, field.shape[axis]), axis, field)
        theirs = self.axes.new_tensor(powers(len(self.counts), psi.degree))
        return field @ (theirs[:, None] == self.powers).all(-1).to(field)
