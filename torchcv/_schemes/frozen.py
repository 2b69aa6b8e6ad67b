"""Any scheme of the fast variables, beside slow ones that stand still."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .scheme import Extended, Scheme, Step


class FrozenScheme(Extended):
    def __init__(self, dynamics: Frozen, fast: Scheme) -> None:
        super().__init__(fast)
        self.dynamics, self._slow = dynamics, dynamics.slow

    def with_carried(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, : self._slow], self.inner.with_carried(x[:, self._slow :])], 1)

    def stepper(self, dt: float, like: Tensor) -> Step:
        slow, step = self._slow, self.inner.stepper(dt, like)
        return lambda x, normals: torch.cat([x[:, :slow], step(x[:, slow:], normals)], 1)
