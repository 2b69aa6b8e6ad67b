"""Any scheme of the fast variables, beside slow ones that stand still."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .scheme import Scheme, Step


class FrozenScheme(Scheme):
    def __init__(self, dynamics: Frozen, fast: Scheme) -> None:
        super().__init__(dynamics)
        self._slow, self._fast = dynamics.slow, fast
        self.order, self.draws, self.carried = fast.order, fast.draws, fast.carried
        self.name, self.usual_step = fast.name, fast.usual_step

    def with_carried(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, : self._slow], self._fast.with_carried(x[:, self._slow :])], 1)

    def stepper(self, dt: float, like: Tensor) -> Step:
        slow, step = self._slow, self._fast.stepper(dt, like)
        return lambda x, normals: torch.cat([x[:, :slow], step(x[:, slow:], normals)], 1)
