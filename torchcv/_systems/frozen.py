"""The fast dynamics together with a slow variable that stands still, for training on all x."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from .._call import stream
from .._sampling.law import Law
from ..kernels import Noise
from .system import Step, System


class Frozen(System):
    """The state is (x, y), with x uniform in `box` and y following `fast`."""

    def __init__(self, fast: System, box: tuple[Tensor, Tensor]) -> None:
        self.fast, self.box, self._slow = fast, box, len(box[0])
        super().__init__(self._slow + fast._size, None, None)
        self.dim, self._periods = self._slow + fast.dim, (0.0,) * self._slow + fast._periods
        self._has_density, self._draws = fast._has_density, fast._draws
        self._carried = fast._carried

    def _padded(self, fast_part: Tensor) -> Tensor:
        return functional.pad(fast_part, (self._slow, 0))

    def _drift(self, x: Tensor) -> Tensor:
        return self._padded(self.fast._drift(x[:, self._slow :]))

    def _adjoint_drift(self, x: Tensor) -> Tensor:
        return self._padded(self.fast._adjoint_drift(x[:, self._slow :]))

    def _noise(self, x: Tensor) -> Tensor:
        return self._padded(self.fast._noise(x[:, self._slow :]))

    def _log_density(self, q: Tensor) -> Tensor:
        return self.fast._log_density(q[:, self._slow :])

    def _reflection(self, states: Tensor) -> Tensor | None:
        signs = self.fast._reflection(states[:, self._slow :])
        return None if signs is None else functional.pad(signs, (self._slow, 0), value=1)

    def _stepper(self, dt: float, like: Tensor) -> Step:
        step = self.fast._stepper(dt, like)
        return lambda x, normals: torch.cat(
            [x[:, : self._slow], step(x[:, self._slow :], normals)], 1
        )

    def _with_carried(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, : self._slow], self.fast._with_carried(x[:, self._slow :])], 1)

    def _definition(self, x: Tensor) -> list[Tensor]:
        return self.fast._definition(x[:, self._slow :])

    def _survey(self) -> Law:
        return _FrozenLaw(self)


class _FrozenLaw(Law):
    system: Frozen

    def __init__(self, system: Frozen) -> None:
        super().__init__(system)
        self._fast = system.fast._law()
        self.doubts = self._fast.doubts

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        low, high = (end.to(device) for end in self.system.box)
        uniforms = self.noise(stream(seed, "slow"), replicas, device, Noise(len(low), uniform=True))
        return torch.cat(
            [low.lerp(high, uniforms), self._fast.draw(seed, replicas, total, device, dt)], 1
        )
