"""The same systems differentiated: by the strength of their leading factors, or by the friction."""

import math
import random
from dataclasses import dataclass, replace
from typing import Any

import torch

import torchcv as cv

from .systems import KINDS, Hidden, draw

_FRICTIONS, _MOST_KINETIC, _STEP = (0.05, 100), 8, 1e-3


@dataclass(frozen=True)
class Slope:
    """The derivative of `hidden` by its field `by`. Its `rtol` is the gradient's."""

    hidden: Hidden
    by: str
    rtol: float

    @property
    def kind(self) -> str:
        return self.hidden.kind

    @property
    def description(self) -> str:
        return f"by {self.by}, {self.hidden.description}"

    def _at(self, value: Any) -> Hidden:
        return replace(self.hidden, **{self.by: value})

    @property
    def truth(self) -> float:
        value = getattr(self.hidden, self.by)
        low, high = (self._at(value * (1 + side * _STEP)).truth for side in (-1, 1))
        return (high - low) / (2 * _STEP * value)

    def solve(self, **goal: Any) -> cv.Estimate:
        value = torch.tensor(getattr(self.hidden, self.by), dtype=torch.float64, requires_grad=True)
        result = self._at(value).solve(rtol=0.03, grad_rtol=self.rtol, **goal)
        return cv.gradient(result, [value])[0]


def draw_slope(number: int) -> Slope:
    """Every third has momenta."""
    chance, hidden, by = random.Random(-number), draw(number), "strength"
    if number % 3 == 0:
        others = (draw(len(KINDS) * (64 * number + i) + KINDS.index("momenta")) for i in range(64))
        hidden = next(each for each in others if each.dim <= _MOST_KINETIC)
    if hidden.friction:
        hidden = replace(hidden, friction=math.exp(chance.uniform(*map(math.log, _FRICTIONS))))
        by = "friction" if hidden.call != "average" and chance.random() < 0.4 else by
    return Slope(hidden, by, chance.choice([0.05, 0.1, 0.2]))
