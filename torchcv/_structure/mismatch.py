"""How far a density of the user's is from the stationary one, as the error in its logarithm.

What the Fokker–Planck equation is missed by does not tell: a fast coordinate's terms would hide any
error in a slow one's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.ito import Ito
from .._foundation.precision import ROUNDING
from .scales import Scales

_STATES, _ALIKE = 256, 8


class Mismatch(NamedTuple):
    """`size` is the root mean square of that error, and about the relative error of a result.

    Attributes:
        fault: what the density fails to do, in words.
        is_all: whether the SDE is reversible but for this.
    """

    size: float = 0
    fault: str = ""
    is_all: bool = False

    def require_within(self, share: float) -> None:
        """Raise if it is more than this `share` of a result."""
        if self.size > share:
            raise ValueError(
                f"{self.fault}. That may change a result by a relative {self.size:.1g}, where "
                f"{share:.1g} would do no harm"
            )


def _features(scales: Scales, x: Tensor) -> tuple[Tensor, Tensor]:
    """The standardised coordinates, or their sines and cosines; and the Jacobian of those."""
    free, is_angle = scales.dynamics.geometry.free, scales.periods > 0
    z = (free.reduced(x) - scales.centre) / scales.spread
    ways = free.reduced(torch.eye(x.shape[1]).to(x)) / scales.spread
    values = torch.cat([z.sin().where(is_angle, z), z.cos()[:, is_angle]], 1)
    slopes = torch.cat([z.cos().where(is_angle, 1), -z.sin()[:, is_angle]], 1)
    return values - values.mean(0), torch.cat([ways, ways[:, is_angle]], 1) * slopes[:, None]


def _slowest_time(scales: Scales, x: Tensor, current: Tensor, noise: Tensor) -> float:
    """Of the generator, projected onto the features. Its symmetric part is free of noise."""
    values, jacobian = _features(scales, x)
    variances, axes = torch.linalg.eigh(values.T @ values / len(x))
    whitening = (axes / variances.sqrt())[:, variances > ROUNDING**2 * variances[-1]]
    values, jacobian = values @ whitening, jacobian @ whitening
    shaken = (noise @ jacobian).flatten(0, 1)
    turned = values.T @ (current[:, None] @ jacobian)[:, 0]
    rates = torch.linalg.eigvals((shaken.T @ shaken + turned - turned.T) / (2 * len(x))).real
    return 1 / max(float(rates.min()), 1e-300) if len(rates) else 0


def _as_a_slope(scales: Scales, x: Tensor, current: Tensor, noise: Tensor) -> float:
    """If all the `current` is due to the density, it is ½σσᵀ times the error of the log's slope."""
    slopes, failures = torch.linalg.solve_ex(noise.mT @ noise, 2 * current[..., None])
    if failures.any():
        return math.inf
    # Poincaré's inequality, with the covariance for its constant.
    places = scales.dynamics.geometry.free.reduced(x)
    places = places - places.mean(0)
    return float((slopes[..., 0] @ places.T).square().mean().sqrt().nan_to_num(math.inf))


def find_mismatch(scales: Scales) -> Mismatch:
    """None beyond rounding is none at all."""
    dynamics, x = scales.dynamics, scales.states[:_STATES]
    if not (isinstance(dynamics, Ito) and dynamics.has_density):
        return Mismatch()
    inside, leak = dynamics.density_faults(scales.states, scales.resolution)
    if not (fault := inside or leak):
        return Mismatch()
    current, noise = (dynamics.drift(x) - dynamics.adjoint_drift(x)) / 2, dynamics.noise(x)
    noise = noise.expand(len(x), -1, -1)
    by_slope, by_source = _as_a_slope(scales, x, current, noise), math.inf
    if not leak:
        # The error h solves L*h = −imbalance.
        imbalance = dynamics.imbalance(scales.states, scales.resolution)[0].nan_to_num(0) / 2
        by_source = float(imbalance.square().mean().sqrt()) * _slowest_time(
            scales, x, current, noise
        )
    # A true current makes the first far larger. Otherwise it is the one that holds across barriers.
    is_all = by_slope <= _ALIKE * by_source
    return Mismatch(by_slope if is_all else by_source, fault, is_all)
