"""The law of fast variables beside slow ones that stand still."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._foundation.seeds import stream
from ..kernels import Noise
from .ensemble import Ensemble


class FrozenEnsemble(Ensemble):
    """The slow variables are uniform in `box`, and the others follow `fast`."""

    def __init__(self, dynamics: Dynamics, fast: Ensemble, box: tuple[Tensor, Tensor]) -> None:
        super().__init__(dynamics)
        self._fast, self._box = fast, box

    def _draw(
        self, seed: int, replicas: range, total: int, device: torch.device, dt: float | None
    ) -> Tensor:
        low, high = (end.to(device) for end in self._box)
        uniforms = self.noise(stream(seed, "slow"), replicas, device, Noise(len(low), uniform=True))
        return torch.cat(
            [low.lerp(high, uniforms), self._fast.draw(seed, replicas, total, device, dt)], 1
        )
