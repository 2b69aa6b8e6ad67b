"""Small matrices, such as friction and mass, which may be singular or differ between states."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._foundation import arguments
from .._foundation.describing import brief
from .._foundation.precision import ROUNDING
from ..kernels import Tape, cholesky

_JITTER = 1e-13
# Of its diagonal entry: a pivot that is more negative is not so by rounding.
_INDEFINITE = ROUNDING**0.5


def require_semidefinite(name: str, matrices: Tensor, definite: bool = False) -> None:
    """Raise unless all of (..., d, d) are symmetric and have no negative eigenvalue."""
    matrices = matrices.detach().double().cpu().reshape(-1, *matrices.shape[-2:])
    roots = matrices.diagonal(0, 1, 2).abs().sqrt()
    roots = roots.where(roots > 0, matrices.abs().amax((1, 2)).sqrt()[:, None].clamp_min(1e-150))
    scaled = matrices / (roots[:, :, None] * roots[:, None])
    expected = f"{name} must be symmetric and positive {'' if definite else 'semi'}definite"
    if (gaps := (scaled - scaled.mT).abs().amax((1, 2))).max() > ROUNDING:
        raise ValueError(
            f"{name} must be symmetric, found the asymmetric {brief(matrices[gaps.argmax()])}"
        )
    least = torch.linalg.eigvalsh(scaled)[:, 0]
    if least.min() < (_JITTER if definite else -ROUNDING):
        found = float(torch.linalg.eigvalsh(matrices[least.argmin()])[0])
        raise ValueError(f"{expected}, found the eigenvalue {found:.3g}")


def require_semidefinite_at(name: str, values: Tensor) -> None:
    """For a function's values: diagonals (K, d) or matrices (K, d, d)."""
    if values.ndim == 3:
        require_semidefinite(name, values)
    elif not values.min() >= -ROUNDING * values.max():
        raise ValueError(f"{name} must not be negative, found {float(values.min()):.3g}")


def coefficient(name: str, value: Any, dim: int, dissipates: bool = False) -> Tensor:
    """The user's number, diagonal or matrix, checked.

    Of one that `dissipates`, as a friction does, the symmetric part alone counts, and may be singular.
    """
    tensor = arguments.real_tensor(name, value)
    if tensor.shape not in ((), (1,), (dim,), (dim, dim)):
        raise ValueError(
            f"{name} must be a number or have shape ({dim},) or ({dim}, {dim}), found shape "
            f"{tuple(tensor.shape)}"
        )
    part = symmetric(tensor) if dissipates and tensor.ndim == 2 else tensor
    if part.ndim == 2:
        require_semidefinite(name, part, definite=not dissipates)
    if (part.ndim < 2 and (part < 0 if dissipates else part <= 0).any()) or not part.any():
        allowance = ", or zero in only some coordinates" * dissipates
        raise ValueError(f"{name} must be positive{allowance}, found {tensor.tolist()}")
    return tensor


def symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


def as_matrix(tensor: Tensor, dim: int) -> Tensor:
    """A `coefficient` as a symmetric matrix in float64."""
    tensor = tensor.double()
    return symmetric(tensor) if tensor.ndim == 2 else tensor.expand(dim).diag_embed()


def root(x: Tensor) -> Tensor:
    """The square root of each entry, with a slope of 0 and not NaN where that is not positive."""
    return torch.where(x > 0, torch.where(x > 0, x, 1).sqrt(), 0)


def lifted(coefficient: Tensor) -> Tensor:
    """Diagonals (K, d) or matrices (K, d, d), off zero if a gradient has to pass through their root."""
    if not coefficient.requires_grad:
        return coefficient
    diagonal = coefficient.detach()
    if coefficient.ndim == 2:
        return coefficient + _JITTER * diagonal.amax()
    diagonal = diagonal.diagonal(0, 1, 2)
    return coefficient + (2 * ROUNDING * diagonal + _JITTER * diagonal.amax()).diag_embed()


def constant_factor(matrix: Tensor) -> Tensor:
    """A lower triangle L with L·Lᵀ = `matrix`, in float64, whose gradient is finite."""
    diagonal = matrix.detach().diagonal()
    diagonal = diagonal.where(diagonal > 0, _JITTER * diagonal.max() + 1e-300)
    scaled = matrix.detach() * diagonal.rsqrt() * diagonal.rsqrt()[:, None]
    lift = _JITTER + (-torch.linalg.eigvalsh(scaled)[0]).clamp_min(0)
    return torch.linalg.cholesky_ex(matrix + (lift * diagonal).diag_embed())[0]


def factor(matrices: Tensor, is_checked: bool = False) -> Tensor:
    """The same for each of (K, d, d). If it `is_checked`, one that is indefinite gives NaN."""
    if Tape.current() is not None or not matrices.is_cpu:
        return _fusing_factor(matrices, is_checked)
    # LAPACK is far quicker, and serves for all that are well inside the definite ones.
    lower, failures = torch.linalg.cholesky_ex(matrices)
    least = (lower.diagonal(0, 1, 2).square() / matrices.diagonal(0, 1, 2)).amin(1)
    if not (is_hard := (failures != 0) | ~(least > ROUNDING)).any():
        return lower
    if matrices.requires_grad:
        return _fusing_factor(matrices, is_checked)
    return lower.index_put((is_hard,), _fusing_factor(matrices[is_hard], is_checked))


def _fusing_factor(matrices: Tensor, is_checked: bool) -> Tensor:
    diagonal = matrices.diagonal(0, 1, 2)
    floors, lows = (ROUNDING * diagonal).split(1, 1), (-_INDEFINITE * diagonal).split(1, 1)

    def scale(pivot: Tensor, axis: int) -> Tensor:
        usable = pivot > floors[axis]
        scales = torch.where(usable, torch.where(usable, pivot, 1).rsqrt(), 0)
        return scales.where(pivot >= lows[axis], math.nan) if is_checked else scales

    return cholesky(matrices, scale)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A⁻¹b for (K, d, d) with a definite symmetric part and (K, d), by elimination."""
    if right.shape[1] == 1:
        return right / matrices[:, 0]
    ratios = matrices[:, 1:, 0] / matrices[:, :1, 0]
    rest = solve(
        matrices[:, 1:, 1:] - ratios[:, :, None] * matrices[:, :1, 1:],
        right[:, 1:] - ratios * right[:, :1],
    )
    first = right[:, :1] / matrices[:, :1, 0] - (ratios * rest).sum(1, keepdim=True)
    return torch.cat([first, rest], 1)


def as_rows(coefficient: Tensor) -> Tensor:
    """A matrix (K, d, m) as it is, and a diagonal (K, d) as rows of one entry."""
    return coefficient.reshape(*coefficient.shape[:2], -1)


def times(coefficient: Tensor, vectors: Tensor) -> Tensor:
    """A diagonal (K or 1, d) or a matrix (K or 1, d, m), applied to each of the `vectors`."""
    return (
        coefficient * vectors if coefficient.ndim == 2 else (coefficient * vectors[:, None]).sum(-1)
    )
