"""What all integrators have in common."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable

from torch import Tensor

from .._dynamics.dynamics import Dynamics

# From a state with whatever its scheme carries along, and standard normals, to the next one.
Step = Callable[[Tensor, Tensor], Tensor]


class Scheme(abc.ABC):
    """An integrator for one `dynamics`.

    Attributes:
        order: the weak order.
        stability: a step is stable while dt times the growth rate of `explicit_drift` is less.
        draws: the normals that a step takes.
        carried: the numbers that a step keeps beside the state.
    """

    order: int
    stability = 2.0
    carried = 0

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.draws = dynamics, dynamics.noises

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        """Whether it can integrate `dynamics`."""
        return True

    @abc.abstractmethod
    def stepper(self, dt: float, like: Tensor) -> Step:
        """One step of `dt`, in the dtype and on the device of `like`."""

    def with_carried(self, x: Tensor) -> Tensor:
        """States as a step takes them."""
        return x

    def explicit_drift(self, x: Tensor) -> Tensor:
        """The part of the drift that limits a stable step."""
        return self.dynamics.drift(x)

    def merged(self, first: Tensor, second: Tensor) -> Tensor:
        """From the draws of two steps to those of one twice as long, on the same Brownian path."""
        return (first + second) * math.sqrt(0.5)
