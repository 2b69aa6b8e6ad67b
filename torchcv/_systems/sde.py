"""Systems without momenta."""

from __future__ import annotations

from typing import Any

from .._dynamics.geometry import Period
from .._dynamics.ito import Ito
from .._dynamics.thermal import Brownian
from .._foundation.describing import prints_its_arguments
from .._foundation.functions import Function
from .._sampling.given import Sampler
from .system import System


@prints_its_arguments
class Overdamped(System):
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
        super().__init__(Brownian(potential, dim, beta, period), sampler)


@prints_its_arguments
class SDE(System):
    """dX = b(X) dt + σ(X) dW in Itô's sense, by Euler–Maruyama, which has weak order 1.

    Args:
        drift: b, from (..., dim) to (..., dim).
        diffusion: σ as a number, a diagonal (dim,) or a matrix (dim, m), or a function that
            returns (..., dim) or (..., dim, m).
        log_density: log μ up to a constant. The adjoint and combined estimators need it.
        sampler: `sampler(n)` returns n stationary states. With neither, the SDE is burnt in.
        period: one for all coordinates, or one each, with None where there is none.
    """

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
        super().__init__(Ito(drift, diffusion, dim, log_density, period), sampler)
