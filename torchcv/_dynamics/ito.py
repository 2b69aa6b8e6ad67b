"""An SDE that is given by its drift and its noise."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.functions import Function, UserFunction, gradient, vector_shapes
from .._foundation.precision import DIFFERENCE_STEP, LOOSE_ROUNDING
from ..kernels import partials
from .bounds import Bounds, Walls
from .dynamics import Dynamics
from .geometry import Geometry, Period

CALCULI = ("ito", "stratonovich")
# Of the resolution: differences are taken at states that lie so far from any bound.
_ROOM = 0.1
# A drift has a pole at zero if it grows at least about like 1/x between these distances.
_BESIDE_A_POLE = (1e-20, 1e-24)


class Ito(Dynamics):
    """dX = b(X) dt + σ(X) dW, from the arguments of `SDE`, which may be Stratonovich's."""

    density_name = "log_density"

    def __init__(
        self,
        drift: Function,
        diffusion: Any,
        dim: int,
        log_density: Function | None,
        period: Period,
        walls: Walls,
        calculus: str,
        start: Any,
        time_period: Any,
    ) -> None:
        super().__init__(Geometry.of(dim, period, walls, time_period), start)
        dim = self.geometry.own_dim
        self._is_stratonovich = arguments.choice("calculus", calculus, CALCULI) == "stratonovich"
        self._b = self._in_cell(self._function("drift", drift, vector_shapes(dim), f"(..., {dim})"))
        self._sigma: UserFunction | Tensor
        if callable(diffusion):
            self._sigma = self._function("diffusion", diffusion, None)
        else:
            self._sigma = arguments.real_tensor("diffusion", diffusion)
        shape = tuple(self._sigma.shape)
        if shape[:1] not in ((), (dim,)) or len(shape) > 2 or 0 in shape:
            raise ValueError(
                f"diffusion must be a number or have shape ({dim},) or ({dim}, m) for each "
                f"state, found {shape}"
            )
        if isinstance(self._sigma, Tensor):
            self._follow("_sigma", "diffusion", diffusion)
        else:
            self._sigma = self._in_cell(self._sigma)
        self.noises = self._sigma.shape[1] if len(self._sigma.shape) == 2 else self.dim
        if log_density is not None:
            self._log_mu = self._scalar_function("log_density", log_density)

    @property
    def has_density(self) -> bool:
        return hasattr(self, "_log_mu")

    def drift(self, x: Tensor) -> Tensor:
        drift = self._padded(self._b(self.geometry.inside(x)), 1)
        if not self._is_stratonovich or self.is_additive:
            return drift
        # σₖ·∇σₖ for each column. Where a clamped root is flat, its slope is 0·∞.
        along = self.noise_slopes(x)[1].diagonal(0, 1, -1).nan_to_num(0)
        return drift + (along if along.ndim == 2 else along.sum(-1)) / 2

    def poles(self) -> Bounds:
        """A drift such as 2/x, which repels from zero, is that of a radius: it means x > 0."""
        none, x = super().poles(), self.generic_states[:1].abs()
        if self.has_density:
            return none
        lows = list(none.lows)
        for axis in (~self._b(0 * x)[0].isfinite()).nonzero()[:, 0].tolist():
            states = x.repeat(2, 1)
            states[:, axis] = x.new_tensor(_BESIDE_A_POLE)
            far, near = self._b(states)[:, axis] * states[:, axis]
            if near > far / 2 > 0 and self.geometry.walls.highs[axis] > 0:
                lows[axis] = 0.0
        return Bounds(tuple(lows), none.highs)

    def diffusion(self, x: Tensor) -> Tensor:
        return self._diagonal_or_matrix(self._sigma, x)

    def log_density(self, q: Tensor) -> Tensor:
        return self._log_mu(self.geometry.inside(q))[:, 0]

    def _covariance(self, x: Tensor) -> Tensor:
        """σσᵀ, as its diagonal where σ is diagonal."""
        sigma = self.diffusion(x)
        return sigma.square() if sigma.ndim == 2 else sigma @ sigma.mT

    def _covariance_entries(self, x: Tensor) -> Tensor:
        return self._covariance(x).flatten(1)

    def adjoint_drift(self, x: Tensor) -> Tensor:
        """−b + div(σσᵀ) + σσᵀ∇log μ."""
        covariance, score = self._covariance(x), gradient(self.log_density, x)
        diagonal = covariance.ndim == 2
        pull = covariance * score if diagonal else (covariance * score[:, None]).sum(-1)
        if not self.is_additive:
            axes = list(range(self.dim)) * (1 if diagonal else self.dim)
            slopes = partials(self._covariance_entries, x, axes)[1]
            pull = pull + slopes.unflatten(1, (self.dim, -1)).sum(2)
        return pull - self.drift(x)

    def reflection(self, states: Tensor) -> Tensor | None:
        drift = self.drift(states)
        reversible = (
            (self.adjoint_drift(states) - drift).abs() <= LOOSE_ROUNDING * drift.abs().mean(0)
        ).all()
        return states.new_ones(self.dim) if reversible else None

    @property
    def functions(self) -> list[UserFunction]:
        given = self._b, self._sigma, self._log_mu if self.has_density else None
        return [function for function in given if isinstance(function, UserFunction)]

    @property
    def constants(self) -> list[Tensor]:
        return [self._sigma] if isinstance(self._sigma, Tensor) else []

    @property
    def is_additive(self) -> bool:
        return isinstance(self._sigma, Tensor)

    def imbalance(self, states: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
        """div(μv)/μ for the current v = (b − b*)/2, zero if μ is stationary; and its terms' size."""
        x = states
        roomy = (self.geometry.bounds.distances(x) > _ROOM * resolution).all(1)
        x = (x[roomy] if roomy.sum() >= 4 else x)[: max(4, 256 // self.dim)]
        offsets = torch.diag(DIFFERENCE_STEP * resolution)
        around = torch.stack([x[:, None] + offsets, x[:, None] - offsets]).flatten(0, 2)
        score, terms = gradient(self.log_density, x), []
        for field in (self.drift, self.adjoint_drift):
            ahead, behind = field(around).view(2, len(x), self.dim, self.dim).diagonal(0, 2, 3)
            terms.append(
                torch.cat(
                    [(ahead - behind) / (2 * DIFFERENCE_STEP * resolution), field(x) * score], 1
                )
            )
        size = (terms[0].abs() + terms[1].abs()).sum(1) + (self.drift(x).abs() / resolution).sum(1)
        return (terms[0] - terms[1]).sum(1), size

    def require_consistent(self, states: Tensor) -> None:
        if not self.diffusion(states[:64]).any():
            raise ValueError("diffusion must not be zero everywhere, found no noise at all")

    def density_faults(self, states: Tensor, resolution: Tensor) -> tuple[str, str]:
        """In words, if the density is not stationary to within rounding: inside, and at a wall."""
        inside = leak = ""
        imbalance, size = self.imbalance(states, resolution)
        relative = (imbalance.abs() / (size + size.median())).nan_to_num(0)
        # One state may sit on a kink of the drift.
        if (worst := float(relative.topk(2).values[1])) > LOOSE_ROUNDING:
            inside = (
                "log_density must be stationary for the SDE, but it misses the Fokker–Planck "
                f"equation by a relative {worst:.1g}. Check its factors, and that the drift is "
                + ("Stratonovich's" if self._is_stratonovich else "Itô's")
            )
        for axis, place, _ in self.geometry.walls.sides():
            x = states[:64].clone()
            x[:, axis] = place
            x = self.geometry.inside(x)
            forward, adjoint = self.drift(x)[:, axis], self.adjoint_drift(x)[:, axis]
            size = forward.abs() + self.diffusivity(x)[:, axis] / resolution[axis]
            if ((forward - adjoint).abs() > LOOSE_ROUNDING * size).any():
                leak = (
                    "log_density must be stationary between the walls, but under it probability "
                    f"flows through the wall at {place:g} in coordinate {axis}"
                )
        return inside, leak
