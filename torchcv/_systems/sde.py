"""Systems without momenta."""

from __future__ import annotations

from typing import Any

import torch

from .._dynamics.bounds import Walls
from .._dynamics.brownian import Brownian
from .._dynamics.geometry import Period
from .._dynamics.ito import Ito
from .._foundation.describing import prints_its_arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._foundation.torch_state import plain_torch
from .._sampling.sampler import Sampler
from .system import System


@prints_its_arguments
@with_shared_arguments
class Overdamped(System):
    """dX = (M(F − ∇V) + ∇·M/β) dt + √(2M/β) dW, with states of size dim.

    Args:
        mobility: M, as a number, a diagonal (dim,), a symmetric positive definite matrix
            (dim, dim), or a function of the positions that returns one of these for each.
        sampler: `sampler(n)` returns n stationary states (n, dim).

    Example:
        >>> import torchcv as cv
        >>> slit = cv.Overdamped(lambda x: x[..., 0], 1, walls=(0, 1))
        >>> bool(slit.sample(100, seed=0).max() < 1)
        True
    """

    @entry_point
    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        force: Any = None,
        mobility: Any = None,
        period: Period = None,
        walls: Walls = None,
        sampler: Sampler | None = None,
        start: Any = None,
        time_period: float | None = None,
    ) -> None:
        with plain_torch(torch.is_grad_enabled()):
            dynamics = Brownian(
                potential, dim, beta, force, mobility, period, walls, start, time_period
            )
        super().__init__(dynamics, sampler)


@prints_its_arguments
@with_shared_arguments
class SDE(System):
    """dX = b(X) dt + σ(X) dW, with states of size dim.

    The functions need be defined only where the process goes, as a square root is for x ≥ 0. A
    wall with the normal n reflects along σσᵀn.

    Args:
        drift: b, from (..., dim) to (..., dim).
        diffusion: σ as a number, a diagonal (dim,) or a matrix (dim, m), or a function that
            returns (..., dim) or (..., dim, m).
        log_density: log μ up to a constant, from (..., dim) to (...). The adjoint and combined
            estimators need it, and it makes gradients cheaper.
        sampler: `sampler(n)` returns n stationary states. With neither, the SDE is burnt in.
        calculus: "ito" or "stratonovich".

    Example:
        >>> import torchcv as cv
        >>> rates = cv.SDE(lambda x: 1 - x, lambda x: x.sqrt(), 1)
        >>> bool(rates.sample(100, seed=0).min() > 0)
        True
    """

    @entry_point
    def __init__(
        self,
        drift: Function,
        diffusion: Any,
        dim: int,
        *,
        log_density: Function | None = None,
        sampler: Sampler | None = None,
        start: Any = None,
        period: Period = None,
        walls: Walls = None,
        calculus: str = "ito",
        time_period: float | None = None,
    ) -> None:
        with plain_torch(torch.is_grad_enabled()):
            dynamics = Ito(
                drift, diffusion, dim, log_density, period, walls, calculus, start, time_period
            )
        super().__init__(dynamics, sampler)
