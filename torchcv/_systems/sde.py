"""Systems without momenta."""

from __future__ import annotations

from typing import Any

from .._dynamics.bounds import Walls
from .._dynamics.geometry import Period
from .._dynamics.ito import Ito
from .._dynamics.thermal import Brownian
from .._foundation.describing import prints_its_arguments
from .._foundation.functions import Function
from .._sampling.given import Sampler
from .system import System


@prints_its_arguments
class Overdamped(System):
    """dX = (F − ∇V) dt + √(2/β) dW.

    Args:
        potential: V, from positions (..., dim) to (...).
        dim: the number of positions.
        beta: the inverse temperature.
        force: F, as a number, a vector (dim,) or a function of the positions. It need not be a
            gradient, and may drive the system round a period.
        period: one for all positions, or one each, with None where there is none.
        walls: (low, high) for all positions, or a list with such a pair or None for each. Either
            end may be None. They reflect.
        sampler: `sampler(n)` returns n stationary states.

    Example:
        >>> slit = cv.Overdamped(lambda x: x[..., 0], 1, walls=(0, 1))
        >>> bool(slit.sample(100, seed=0).max() < 1)
        True
    """

    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        force: Any = None,
        period: Period = None,
        walls: Walls = None,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__(Brownian(potential, dim, beta, force, period, walls), sampler)


@prints_its_arguments
class SDE(System):
    """dX = b(X) dt + σ(X) dW.

    The functions need be defined only where the process goes, as a square root is for x ≥ 0.

    Args:
        drift: b, from (..., dim) to (..., dim).
        dim: the number of coordinates.
        diffusion: σ as a number, a diagonal (dim,) or a matrix (dim, m), or a function that
            returns (..., dim) or (..., dim, m).
        log_density: log μ up to a constant. The adjoint and combined estimators need it.
        sampler: `sampler(n)` returns n stationary states. With neither, the SDE is burnt in.
        period: one for all coordinates, or one each, with None where there is none.
        walls: (low, high) for all coordinates, or a list with such a pair or None for each. Either
            end may be None. They reflect along σσᵀn, for their normal n.
        calculus: "ito" or "stratonovich".

    Example:
        >>> rates = cv.SDE(lambda x: 1 - x, lambda x: x.sqrt(), 1)
        >>> bool(rates.sample(100, seed=0).min() > 0)
        True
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
        walls: Walls = None,
        calculus: str = "ito",
    ) -> None:
        super().__init__(Ito(drift, diffusion, dim, log_density, period, walls, calculus), sampler)
