"""Quantities of degree one or two that an SDE conserves, such as a sum or a length."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.precision import LOOSE_ROUNDING
from .._foundation.seeds import fixed_normals

# Beyond the first size the only products tried are squares, and beyond the second none is.
_MOST_WITH_PRODUCTS, _MOST_SIZE = 16, 256
_SPARE_STATES = 32


class Invariants(NamedTuple):
    """The functions `weights` @ m(z) − `levels`, of z = (x − centre)/spread.

    The monomials m are z itself, and then z[left]·z[right].
    """

    centre: Tensor
    spread: Tensor
    left: Tensor
    right: Tensor
    weights: Tensor
    levels: Tensor

    def to(self, like: Tensor) -> Invariants:
        return Invariants(*(t.to(like if t.is_floating_point() else like.device) for t in self))

    def through(self, states: Tensor) -> Invariants | None:
        """With the levels of these states, if they all have the same."""
        values = self.monomials((states - self.centre) / self.spread) @ self.weights.T
        is_one = (values.std(0) <= LOOSE_ROUNDING * (1 + values.abs().mean(0))).all()
        return self._replace(levels=values.mean(0)) if is_one else None

    def monomials(self, z: Tensor) -> Tensor:
        return torch.cat([z, z[:, self.left] * z[:, self.right]], 1)

    def slopes(self, z: Tensor, direction: Tensor) -> Tensor:
        """Of the monomials at z (..., d), along `direction`."""
        left, right = self.left, self.right
        products = z[..., left] * direction[..., right] + direction[..., left] * z[..., right]
        return torch.cat([direction.expand(*products.shape[:-1], -1), products], -1)


def noise_is_degenerate(dynamics: Dynamics, states: Tensor) -> bool:
    """Whether it leaves some direction alone at all of these states, as it must to conserve anything."""
    noise = dynamics.noise(states[:8]).nan_to_num(0, 0, 0)
    sizes = noise.square().sum(1, keepdim=True).sqrt()
    ranks = torch.linalg.matrix_rank(noise / sizes.where(sizes > 0, 1), rtol=LOOSE_ROUNDING)
    return bool((ranks < dynamics.size - bool(dynamics.geometry.drive)).all())


def find_invariants(dynamics: Dynamics, states: Tensor, constant: bool) -> Invariants | None:
    """All φ with σᵀ∇φ = 0 and Lφ = 0 at `states`, and with one value at them all if `constant`."""
    size = dynamics.size
    if size > _MOST_SIZE or not noise_is_degenerate(dynamics, states):
        return None
    pairs = torch.triu_indices(size, size)
    left, right = pairs if size <= _MOST_WITH_PRODUCTS else pairs[:, pairs[0] == pairs[1]]
    centre, spread = states.mean(0), states.std(0)
    spread = spread.where(spread > 0, 1)
    basis = Invariants(centre, spread, left, right, centre[:0], centre[:0])
    x = states[: 2 * (size + len(left)) + _SPARE_STATES]
    z, noise = (x - centre) / spread, dynamics.noise(x).expand(len(x), -1, -1) / spread
    # One random mixture of the noise's columns for each state tests them all.
    shares = fixed_normals(*noise.shape[:2])
    along_noise = basis.slopes(z, (shares[..., None] * noise).sum(1))
    along_drift = basis.slopes(z, dynamics.drift(x) / spread)
    bends = torch.cat([0 * z, (noise[..., left] * noise[..., right]).sum(1)], 1)
    monomials = basis.monomials(z)
    tests = [(along_noise, along_noise), (along_drift + bends, along_drift.abs() + bends.abs())]
    tests += [(monomials - monomials.mean(0), monomials)] * constant
    usable = (along_noise + along_drift).isfinite().all(1)
    if usable.sum() <= monomials.shape[1]:
        return None
    # Each monomial is measured against its own terms, so a slow coordinate is no conserved one.
    rows, terms = (
        torch.cat([test[part][usable] / (test[1][usable].norm() or 1) for test in tests])
        for part in (0, 1)
    )
    # Where a free coordinate has got to is no part of the law.
    felt = torch.ones(size, dtype=torch.bool)
    felt[dynamics.geometry.free.moved] = False
    if drive := dynamics.geometry.drive:
        felt[drive.axis :: dynamics.dim] = False
    felt = torch.cat([felt, felt[left] & felt[right]])
    if not felt.any():
        return None
    rows, sizes = rows[:, felt], terms.norm(dim=0)[felt]
    sizes = sizes.where(sizes > 0, 1)
    _, values, vectors = torch.linalg.svd(rows / sizes, full_matrices=False)
    if values[-1] > LOOSE_ROUNDING:
        return None
    found = torch.linalg.qr((vectors[values <= LOOSE_ROUNDING] / sizes).T).Q.T
    weights = found.new_zeros(len(found), len(felt))
    weights[:, felt] = found
    return basis._replace(weights=weights, levels=weights @ monomials.mean(0))
