"""Underdamped Langevin dynamics."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._dynamics.bounds import Walls
from .._dynamics.geometry import Period
from .._dynamics.kinetic import Kinetic
from .._foundation.describing import prints_its_arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._foundation.torch_state import plain_torch
from .._sampling.sampler import Sampler
from ..kernels import Tape
from .system import System


@prints_its_arguments
@with_shared_arguments
class Langevin(System):
    """dq = M⁻¹p dt, dp = (F − ∇V − ΓM⁻¹p) dt + √((Γ + Γᵀ)/β) dW, with states (q, p) of size 2·dim.

    It is integrated by BAOAB, which has weak order 2 and is stable for dt < 2/ω, where ω is the
    highest frequency of the potential.

    Args:
        friction: Γ, as a number, a diagonal (dim,), a matrix (dim, dim), or a function of the
            positions that returns one of these for each. It may be zero in some coordinates, and
            have an antisymmetric part, as from a magnetic field.
        mass: M, as a number, a diagonal (dim,) or a symmetric matrix (dim, dim).
        sampler: `sampler(n)` returns n stationary states (n, 2·dim), or only their positions.

    Example:
        >>> import math, torchcv as cv
        >>> system = cv.Langevin(lambda q: -q[..., 0].cos(), 1, friction=0.5, period=2 * math.pi)
        >>> system.sample(3, seed=0).shape
        torch.Size([3, 2])
    """

    @entry_point
    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        force: Any = None,
        friction: Any = 1,
        mass: Any = 1,
        period: Period = None,
        walls: Walls = None,
        sampler: Sampler | None = None,
        start: Any = None,
        time_period: float | None = None,
    ) -> None:
        with plain_torch(torch.is_grad_enabled()):
            dynamics = Kinetic(
                potential, dim, beta, force, friction, mass, period, walls, start, time_period
            )
        super().__init__(dynamics, sampler)

    def velocity(self, x: Tensor) -> Tensor:
        """The observable M⁻¹p, of shape (..., dim).

        Args:
            x: states (..., 2·dim).

        Example:
            >>> import torch, torchcv as cv
            >>> cv.Langevin(lambda q: q[..., 0] ** 2, 1, mass=2).velocity(torch.tensor([0.0, 3.0]))
            tensor([1.5000])
        """
        dynamics = self._model.dynamics
        if not torch.compiler.is_compiling() and Tape.current() is None:
            dynamics.refresh()
        geometry = dynamics.geometry
        x = geometry.at_time(x, 0) if x.shape[-1] == geometry.own_size else x
        return geometry.shown(dynamics.position_drift(x))

    vars(velocity)["takes_shown_states"] = True
