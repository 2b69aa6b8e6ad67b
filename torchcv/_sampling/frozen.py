"""The law of fast variables beside slow ones that stand still."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._foundation.caching import cached
from ..kernels import Noise
from .ensemble import Ensemble
from .moves import Draws, Move


@dataclass(frozen=True, eq=False)
class BesideSlow(Move):
    """The slow variables are uniform in `box`, and the others follow `fast`."""

    fast: Ensemble
    box: tuple[Tensor, Tensor]
    dt: float = math.inf

    @cached
    def finer(self, dt: float) -> Move:
        return replace(self, dt=dt)

    def moved(self, x: Tensor, draws: Draws, rounds: int) -> Tensor:
        low, high = (end.to(x.device) for end in self.box)
        uniforms = self.noise(draws.apart("slow"), x.device, Noise(len(low), uniform=True))
        return torch.cat([low.lerp(high, uniforms), self.fast.draw(draws, x.device, self.dt)], 1)
