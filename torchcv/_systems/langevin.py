"""Underdamped Langevin dynamics."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._dynamics.geometry import Period
from .._dynamics.thermal import Kinetic
from .._foundation.describing import prints_its_arguments
from .._foundation.functions import Function
from .._sampling.given import Sampler
from .system import System


@prints_its_arguments
class Langevin(System):
    """dq = M⁻¹p dt, dp = −∇V dt − γM⁻¹p dt + √(2γ/β) dW, with the state (q, p) of size 2·dim.

    It is integrated by BAOAB, which has weak order 2 and is stable for dt < 2/ω, where ω is the
    highest frequency of the potential.

    Args:
        potential: V, from positions (..., dim) to (...).
        beta: the inverse temperature.
        friction, mass: γ and the diagonal of M, each a number or one for each coordinate.
        period: one for all positions, or one each, with None where there is none.
        sampler: `sampler(n)` returns n stationary states, or only their positions.
    """

    def __init__(
        self,
        potential: Function,
        dim: int,
        *,
        beta: Any = 1,
        friction: Any = 1,
        mass: Any = 1,
        period: Period = None,
        sampler: Sampler | None = None,
    ) -> None:
        self._kinetic = Kinetic(potential, dim, beta, friction, mass, period)
        super().__init__(self._kinetic, sampler)

    def velocity(self, x: Tensor) -> Tensor:
        """The observable M⁻¹p."""
        return self._kinetic.velocity(x)
