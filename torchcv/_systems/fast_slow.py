"""Two-scale systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _arguments
from .._functions import UserFunction, generic_states
from .._torch_state import plain_torch
from .frozen import Frozen
from .system import System


class FastSlow:
    """dX = f(X, Y)/ε dt, where Y follows the system `fast`, sped up by 1/ε².

    Args:
        slow_drift: f, from x (..., slow_dim) and y (..., d) to (..., slow_dim). Its mean over
            the stationary law of y must be zero for every x.
        bounds: (low, high), the box of x on which `train` fits one control for all x.
    """

    def __init__(
        self,
        slow_drift: Callable[[Tensor, Tensor], Tensor],
        fast: System,
        slow_dim: int,
        *,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        _arguments.function("slow_drift", slow_drift)
        if not isinstance(fast, System):
            raise TypeError(
                f"fast must be a Langevin, Overdamped or SDE, found {type(fast).__name__}"
            )
        self.fast = fast
        self.slow_dim = size = _arguments.whole("slow_dim", slow_dim)
        with plain_torch():
            self._joint = None if bounds is None else Frozen(fast, _box(bounds, size))
            # Like a control for all x, it is called on the joint state (x, y).
            self._slow_drift = UserFunction(
                "slow_drift",
                lambda z: slow_drift(z[..., :size], z[..., size:]),
                generic_states(size + fast._size),
            )
        self._slow_drift.require_shape([(size,), ()][: 1 + (size == 1)], f"(..., {size})")

    def _frozen(self) -> Frozen:
        """The joint system that a control for all x is trained on."""
        if self._joint is None:
            raise ValueError("training for all x needs a box: give the FastSlow bounds=(low, high)")
        self._require_centred(self._joint._law().probes[:4, : self.slow_dim])
        return self._joint

    def _require_centred(self, slow_states: Tensor) -> None:
        law = self.fast._law()
        for x in slow_states.detach().to("cpu", torch.float64):

            def drift(y: Tensor, x: Tensor = x) -> Tensor:
                return self._slow_drift(joined(x, y))

            spread = drift(law.probes).std(0)
            mean, error = law.mean(drift, level=2)
            if (mean.abs() > 7 * error + (1e-6 + law.start_bias) * spread).any():
                raise ValueError(
                    "slow_drift must be centred, with mean zero over the fast variables, but at "
                    f"x = {x.tolist()} its mean is {mean.tolist()}"
                )


def require_fast_slow(system: Any) -> None:
    if not isinstance(system, FastSlow):
        raise TypeError(f"system must be a FastSlow, found {type(system).__name__}")


def joined(x: Tensor, y: Tensor) -> Tensor:
    return torch.cat([x.to(y).expand(len(y), -1), y], 1)


def _box(bounds: Any, size: int) -> tuple[Tensor, Tensor]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), found {bounds!r}")
    low, high = (_arguments.real_tensor("bounds", end).detach().double().cpu() for end in bounds)
    if not {low.shape, high.shape} <= {(), (size,)} or not (low < high).all():
        raise ValueError(
            f"bounds must be numbers or have shape ({size},), with low < high, found {bounds!r}"
        )
    return low.expand(size), high.expand(size)
