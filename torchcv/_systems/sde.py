"""General Itô SDEs and the Euler–Maruyama scheme."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .. import _arguments
from .._functions import Function, UserFunction, gradient, require_periodic
from .._sampling.law import Law
from .._torch_state import plain_torch
from ..kernels import jet
from .system import Period, Sampler, Step, System


class _EulerMaruyama(System):
    _order = 1

    def _diffusion(self, x: Tensor) -> Tensor:
        """σ as its diagonal, (K or 1, d), or in full, (K or 1, d, m)."""
        raise NotImplementedError

    def _noise(self, x: Tensor) -> Tensor:
        sigma = self._diffusion(x)
        return sigma.diag_embed() if sigma.ndim == 2 else sigma.mT

    def _stepper(self, dt: float, like: Tensor) -> Step:
        step, root, wrap = like.new_tensor(dt), like.new_tensor(math.sqrt(dt)), self._wrapper(like)

        def euler_maruyama(x: Tensor, normals: Tensor) -> Tensor:
            sigma = self._diffusion(x) * root
            shake = sigma * normals if sigma.ndim == 2 else (sigma * normals[:, None]).sum(-1)
            return wrap(x + (shake + self._drift(x) * step))

        return euler_maruyama


class Overdamped(_EulerMaruyama):
    """dX = −∇V dt + √(2/β) dW, by Euler–Maruyama. The arguments are those of `Langevin`."""

    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        period: Period = None,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__(dim, period, sampler)
        self._draws = self.dim
        self._beta = _arguments.positive_tensor("beta", beta)
        self._potential = self._scalar_function("potential", potential)

    def _drift(self, x: Tensor) -> Tensor:
        return -gradient(self._potential, x)

    _adjoint_drift = _drift

    def _diffusion(self, x: Tensor) -> Tensor:
        return (2 / self._held(self._beta, x)).sqrt().expand(1, self.dim)

    def _log_density(self, q: Tensor) -> Tensor:
        return -self._held(self._beta, q) * self._potential(q)[:, 0]

    def _reflection(self, states: Tensor) -> Tensor:
        return states.new_ones(self.dim)

    def _definition(self, x: Tensor) -> list[Tensor]:
        return [self._potential(x), self._beta]

    def _require_valid(self) -> None:
        _arguments.positive_tensor("beta", self._beta)

    def _require_consistent(self, states: Tensor, resolution: Tensor) -> None:
        require_periodic("potential", self._potential, states, self._periods)


class SDE(_EulerMaruyama):
    """dX = b(X) dt + σ(X) dW in Itô's sense, by Euler–Maruyama, which has weak order 1.

    Args:
        drift: b, from (..., dim) to (..., dim).
        diffusion: σ as a number, a diagonal (dim,) or a matrix (dim, m), or a function that
            returns (..., dim) or (..., dim, m).
        log_density: log μ up to a constant. The adjoint and combined estimators need it.
        sampler: `sampler(n)` returns n stationary states. With neither, the SDE is burnt in.
        period: one for all coordinates, or one each, with None where there is none.
    """

    _density_name = "log_density"

    def __init__(
        self,
        drift: Function,
        diffusion: Any,
        dim: int,
        *,
        log_density: Function | None = None,
        sampler: Sampler | None = None,
        period: Period = None,
    ) -> None:
        super().__init__(dim, period, sampler)
        dim = self.dim
        self._sigma: UserFunction | Tensor
        with plain_torch(torch.is_grad_enabled()):
            self._b = UserFunction("drift", drift, self._generic_states)
            self._b.require_shape([(dim,), ()][: 1 + (dim == 1)], f"(..., {dim})")
            if callable(diffusion):
                self._sigma = UserFunction("diffusion", diffusion, self._generic_states)
            else:
                self._sigma = _arguments.real_tensor("diffusion", diffusion)
        shape = tuple(self._sigma.shape)
        if shape[:1] not in ((), (dim,)) or len(shape) > 2 or 0 in shape:
            raise ValueError(
                f"diffusion must be a number or have shape ({dim},) or ({dim}, m) for each "
                f"state, found {shape}"
            )
        self._draws = shape[1] if len(shape) == 2 else dim
        self._has_density = log_density is not None
        if log_density is not None:
            self._log_mu = self._scalar_function("log_density", log_density)

    def _drift(self, x: Tensor) -> Tensor:
        return self._b(x)

    def _diffusion(self, x: Tensor) -> Tensor:
        sigma = self._sigma
        flat = self._held(sigma, x).reshape(1, -1) if isinstance(sigma, Tensor) else sigma(x)
        return (
            flat.unflatten(1, sigma.shape) if len(sigma.shape) == 2 else flat.expand(-1, self.dim)
        )

    def _log_density(self, q: Tensor) -> Tensor:
        return self._log_mu(q)[:, 0]

    def _covariance(self, x: Tensor) -> Tensor:
        """σσᵀ, as its diagonal where σ is diagonal."""
        sigma = self._diffusion(x)
        return sigma.square() if sigma.ndim == 2 else sigma @ sigma.mT

    def _adjoint_drift(self, x: Tensor) -> Tensor:
        """−b + div(σσᵀ) + σσᵀ∇log μ."""
        covariance, score = self._covariance(x), gradient(self._log_density, x)
        diagonal = covariance.ndim == 2
        pull = covariance * score if diagonal else (covariance * score[:, None]).sum(-1)
        if not isinstance(self._sigma, Tensor):
            axes = torch.eye(self.dim, dtype=x.dtype, device=x.device)
            slopes = jet(lambda y: self._covariance(y).flatten(1), x, axes)[1]
            slopes = slopes.unflatten(2, covariance.shape[1:]).diagonal(0, 1, -1)
            pull = pull + (slopes if diagonal else slopes.sum(-1))
        return pull - self._drift(x)

    def _reflection(self, states: Tensor) -> Tensor | None:
        drift = self._drift(states)
        reversible = (
            (self._adjoint_drift(states) - drift).abs() <= 1e-5 * drift.abs().mean(0)
        ).all()
        return states.new_ones(self.dim) if reversible else None

    def _definition(self, x: Tensor) -> list[Tensor]:
        return [self._b(x), self._diffusion(x), *([self._log_mu(x)] if self._has_density else [])]

    def _imbalance(self, x: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
        """div(μv)/μ for the current v = (b − b*)/2, zero if μ is stationary; and its terms' size."""
        x = x[: max(4, 256 // self.dim)]
        offsets = torch.diag(1e-4 * resolution)
        around = torch.stack([x[:, None] + offsets, x[:, None] - offsets]).flatten(0, 2)
        score, terms = gradient(self._log_density, x), []
        for field in (self._drift, self._adjoint_drift):
            ahead, behind = field(around).view(2, len(x), self.dim, self.dim).diagonal(0, 2, 3)
            terms.append(torch.cat([(ahead - behind) / (2e-4 * resolution), field(x) * score], 1))
        size = (terms[0].abs() + terms[1].abs()).sum(1) + (self._drift(x).abs() / resolution).sum(1)
        return (terms[0] - terms[1]).sum(1), size

    def _require_consistent(self, states: Tensor, resolution: Tensor) -> None:
        require_periodic("drift", self._b, states, self._periods)
        if not isinstance(self._sigma, Tensor):
            require_periodic("diffusion", self._sigma, states, self._periods)
        if not self._diffusion(states[:64]).any():
            raise ValueError("diffusion must not be zero everywhere, found no noise at all")
        if not self._has_density:
            return
        require_periodic("log_density", self._log_mu, states, self._periods)
        imbalance, size = self._imbalance(states, resolution)
        relative = (imbalance.abs() / (size + size.median())).nan_to_num(0)
        # One state may sit on a kink of the drift.
        if (worst := float(relative.topk(2).values[1])) > 1e-5:
            raise ValueError(
                "log_density must be stationary for the SDE, but it misses the Fokker–Planck "
                f"equation by a relative {worst:.1g}. Check its factors, and that the drift is Itô's"
            )

    def _density_follows(self, parameters: list[Tensor], law: Law) -> bool:
        terms = self._imbalance(law.probes, law.resolution)
        signs = torch.arange(len(terms[0]), dtype=torch.float64).square().cos()
        totals = [(terms[0] * signs).sum(), terms[1].sum()]
        if not totals[0].requires_grad:
            return True
        changes = (
            torch.autograd.grad(t, parameters, retain_graph=True, materialize_grads=True)
            for t in totals
        )
        floor = 1e-7 * totals[1].detach()
        return all(
            bool(found.norm() <= 1e-4 * scale.norm() + floor.to(found) / (p.detach().norm() or 1))
            for found, scale, p in zip(*changes, parameters, strict=True)
        )
