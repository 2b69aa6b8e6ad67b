"""What all integrators have in common."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.functions import Function
from ..kernels import sent_like

# From a state with whatever its scheme carries along, and standard normals, to the next one.
Step = Callable[[Tensor, Tensor], Tensor]
# For every scheme here, the longest stable step times the growth rate of its explicit drift.
_STABILITY = 2.0


class Rates(NamedTuple):
    """How fast things happen at typical states."""

    # The growth rate of the Jacobian of the drift that a scheme treats explicitly.
    stiff: float
    # The faster of that, and of crossing the resolution by that drift.
    explicit: float
    # The fastest of all, crossing the resolution by any drift or by noise included.
    fastest: float


class Scheme(abc.ABC):
    """An integrator for one `dynamics`.

    Attributes:
        order: the weak order.
        usual_step: dt times the `pace` at which a harmonic well's results are 1 or 2% off.
        draws: the normals that a step takes, `draws_per_noise` for each Brownian motion.
        carried: the numbers that a step keeps beside the state.
    """

    name: str
    order: int
    usual_step: float
    carried, draws_per_noise, _wraps = 0, 1, True
    _reach: Tensor | None = None

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.draws = dynamics, self.draws_per_noise * dynamics.noises

    @property
    def kind(self) -> Hashable:
        """Equal for two schemes that step alike."""
        return type(self), self.name, self._wraps, self._reach is None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and (self.dynamics, self.kind) == (
            other.dynamics,
            other.kind,
        )

    def __hash__(self) -> int:
        return hash(self.kind)

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        """Whether it can integrate `dynamics`."""
        return True

    @abc.abstractmethod
    def stepper(self, dt: float, like: Tensor) -> Step:
        """One step of `dt`, in the dtype and on the device of `like`. One of 0 changes nothing."""

    def with_carried(self, x: Tensor) -> Tensor:
        """States as a step takes them."""
        return x

    def explicit_drift(self, x: Tensor) -> Tensor:
        """The part of the drift that limits a stable step."""
        return self.dynamics.drift(x)

    def driving_drift(self, x: Tensor) -> Tensor:
        """The part of the drift that must change little in a step."""
        return self.explicit_drift(x)

    def stable_step(self, rates: Rates) -> float:
        """Longer steps blow up."""
        return _STABILITY / rates.stiff if rates.stiff else math.inf

    def pace(self, rates: Rates) -> float:
        """The rate that a step has to resolve."""
        return rates.fastest

    @property
    def expected_order(self) -> float:
        """Reflection is of first order, however good the scheme is elsewhere."""
        geometry = self.dynamics.geometry
        return 0.5 if geometry.curved else 1 if geometry.bounds else self.order

    def unwrapping(self) -> Scheme:
        """The same, except that it does not bring periodic positions back into [0, period)."""
        other = copy.copy(self)
        other._wraps = False
        return other

    def tamed(self, reach: Tensor) -> Scheme:
        """The same, except that the drift takes no coordinate further than `reach` in a step.

        Beside a singular edge it would overshoot, and every step from there would be refused.
        """
        other = copy.copy(self)
        other._reach = reach
        return other

    def _drift(self, dt: float, like: Tensor) -> Function:
        if self._reach is None:
            return self.dynamics.drift
        most = sent_like(self._reach / dt, like)
        return lambda x: self.dynamics.drift(x).clamp(-most, most)

    def _wrapper(self, like: Tensor, size: int) -> Function:
        return self.dynamics.geometry.wrapper(like, size) if self._wraps else lambda x: x

    def _confiner(self, like: Tensor) -> Function:
        """Brings a state back between its bounds, and round its circles."""
        wrap = self._wrapper(like, self.dynamics.size)
        return lambda x: wrap(self.dynamics.mirrored(x))


class Extended(Scheme):
    """Adds something to each step of an `inner` scheme, and is otherwise like it."""

    def __init__(self, inner: Scheme) -> None:
        super().__init__(inner.dynamics)
        self.inner, self.name, self.usual_step = inner, inner.name, inner.usual_step
        self.order, self.draws, self.carried = inner.order, inner.draws, inner.carried

    @property
    def kind(self) -> Hashable:
        return type(self), self.inner.kind

    def with_carried(self, x: Tensor) -> Tensor:
        return self.inner.with_carried(x)

    def unwrapping(self) -> Scheme:
        other = copy.copy(self)
        other.inner = self.inner.unwrapping()
        return other
