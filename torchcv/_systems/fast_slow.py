"""Two-scale systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._dynamics.drive import require_no_time, takes_time
from .._foundation import arguments
from .._foundation.describing import prints_its_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import UserFunction, vector_shapes
from .._foundation.given import Given
from .._foundation.torch_state import plain_torch
from .._foundation.trial_states import generic_states
from .model import FrozenModel, Model
from .system import System, model_of


@prints_its_arguments
class FastSlow:
    """dX = f(X, Y)/ε dt, where Y follows the system `fast`, sped up by 1/ε².

    Args:
        slow_drift: f, from x (..., slow_dim) and y (..., d) to (..., slow_dim). Its mean over
            the stationary law of y must be zero for every x. If `fast` has a `time_period`, it may
            take (x, y, t).
        fast: a `Langevin`, `Overdamped` or `SDE`.
        slow_dim: the number of slow coordinates.
        bounds: (low, high), the box of x on which `train` fits one control for all x.

    Example:
        >>> import torchcv as cv
        >>> fast = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> system = cv.FastSlow(lambda x, y: x * y, fast, slow_dim=1)
        >>> system.slow_dim
        1
    """

    @entry_point
    def __init__(
        self,
        slow_drift: Callable[..., Tensor],
        fast: System,
        slow_dim: int,
        *,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        arguments.function("slow_drift", slow_drift)
        self.fast, model = fast, model_of(fast, "fast")
        self.slow_dim = size = arguments.whole("slow_dim", slow_dim)
        geometry = model.dynamics.geometry
        if not geometry.hides_clock:
            require_no_time("slow_drift", slow_drift, 2)
        times = [size + geometry.own_dim] * (geometry.hides_clock and takes_time(slow_drift, 2))

        def on_both(z: Tensor) -> Tensor:
            y = geometry.shown(z[..., size:])
            return slow_drift(z[..., :size], y, *(z[..., axis] for axis in times))

        with plain_torch():
            self._joint = None
            if bounds is not None:
                self._joint = FrozenModel(model, _box(bounds, size), Given("bounds", bounds))
            self._slow_drift = UserFunction.adapted(
                "slow_drift",
                on_both,
                generic_states(size + model.dynamics.size),
            )
        self._slow_drift.require_shape(vector_shapes(size), f"(..., {size})")


class TwoScales(NamedTuple):
    """What the layers above see of a `FastSlow`.

    Attributes:
        slow_drift: f on the joint state (x, y), which a control for all x takes too.
        joint: the model of (x, y) in the box, if one was given.
    """

    slow_drift: UserFunction
    slow_dim: int
    fast: Model
    joint: Model | None

    def training_model(self) -> Model:
        """The joint model that a control for all x is trained on."""
        if self.joint is None:
            raise ValueError("training for all x needs a box: give the FastSlow bounds=(low, high)")
        self.require_centred(self.joint.survey().structure.states[:4, : self.slow_dim])
        return self.joint

    def require_centred(self, slow_states: Tensor) -> None:
        """Raise unless f has mean zero over y at each of these x."""
        survey = self.fast.survey()
        for x in slow_states.detach().to("cpu", torch.float64):

            def drift(y: Tensor, x: Tensor = x) -> Tensor:
                return self.slow_drift(joined(x, y))

            spread = drift(survey.structure.states).std(0)
            mean, error = survey.rule().mean(drift, level=2)
            if (mean.abs() > 7 * error + (1e-6 + survey.ensemble.move.bias) * spread).any():
                raise ValueError(
                    "slow_drift must be centred, with mean zero over the fast variables, but at "
                    f"x = {x.tolist()} its mean is {mean.tolist()}"
                )


def two_scales_of(system: Any) -> TwoScales:
    """What is behind the user's argument."""
    if not isinstance(system, FastSlow):
        raise TypeError(f"system must be a FastSlow, found {type(system).__name__}")
    return TwoScales(
        system._slow_drift, system.slow_dim, model_of(system.fast, "fast"), system._joint
    )


def joined(x: Tensor, y: Tensor) -> Tensor:
    """One slow state beside each of the fast ones."""
    return torch.cat([x.to(y).expand(len(y), -1), y], 1)


def _box(bounds: Any, size: int) -> tuple[Tensor, Tensor]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), found {bounds!r}")
    low, high = (arguments.real_tensor("bounds", end).detach().double().cpu() for end in bounds)
    if not {low.shape, high.shape} <= {(), (size,)} or not (low < high).all():
        raise ValueError(
            f"bounds must be numbers or have shape ({size},), with low < high, found {bounds!r}"
        )
    return low.expand(size), high.expand(size)
