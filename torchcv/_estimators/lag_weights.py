"""From a correlation at evenly spaced lags to any lag, and to its Fourier integral, at order 6."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

# The reads that each interval's polynomial passes through.
STENCIL = 6


def interpolation(places: Tensor) -> tuple[Tensor, Tensor]:
    """The reads round each of the `places`, and Lagrange's weights for them: each (..., `STENCIL`).

    None is before 0, where a correlation has its cusp.
    """
    nodes = torch.arange(STENCIL)
    reads = (places.floor().long() + 1 - STENCIL // 2).clamp_min(0)[..., None] + nodes
    gaps, is_other = (places[..., None] - reads)[..., None, :], nodes[:, None] != nodes
    return reads, (gaps / (nodes[:, None] - nodes)).where(is_other, 1).prod(-1)


def fourier_weights(angles: Tensor, count: int) -> Tensor:
    """Complex (angles, count): with them, so many reads of c sum to ∫₀^∞ exp(i·angle·t) c(t) dt.

    The polynomials are integrated exactly, as by Filon, so the reads need not resolve the angle.
    """
    from scipy.special import eval_legendre, spherical_jn

    nodes, shares = np.polynomial.legendre.leggauss(STENCIL)
    degrees, halves = np.arange(STENCIL), angles.numpy()[:, None] / 2
    # The series of exp(i·half·x) in Legendre's polynomials, to the degree that the rule is exact for.
    series = (
        (degrees + 0.5) * (1j * np.sign(halves)) ** degrees * spherical_jn(degrees, abs(halves))
    )
    at_nodes = torch.from_numpy(series @ eval_legendre(degrees[:, None], nodes) * shares)
    middles = torch.arange(count, dtype=torch.float64) + 0.5
    reads, lagrange = interpolation(middles[:, None] + torch.from_numpy(nodes) / 2)
    turns = (1j * angles[:, None] * middles).exp()
    weights = turns.new_zeros(len(angles), count + STENCIL)
    for own, factors in zip(
        reads[:, 0].T, lagrange.to(torch.complex128).permute(2, 1, 0), strict=True
    ):
        weights.index_add_(1, own, at_nodes @ factors * turns)
    return weights[:, :count]
