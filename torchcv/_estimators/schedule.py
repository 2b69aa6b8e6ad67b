"""The steps and reads of a run with the user's own settings."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._foundation import arguments
from .._foundation.arguments import MOST_STEPS


class Schedule(NamedTuple):
    dt: float
    stride: int
    reads: int

    @classmethod
    def of(cls, time: float, dt: float, stride: int) -> Schedule:
        """`time` is rounded to the nearest whole number of reads, and to one at least."""
        time, dt = arguments.positive("time", time), arguments.positive("dt", dt)
        stride = arguments.whole("stride", stride)
        if time / dt > MOST_STEPS:
            raise ValueError(f"time/dt must be at most {MOST_STEPS} steps, found {time / dt:.3g}")
        if time / (dt * stride) < 0.5:
            raise ValueError(f"time must be at least dt·stride = {dt * stride:g}, found {time:g}")
        return cls(dt, stride, math.floor(time / (dt * stride) + 0.5))

    @property
    def interval(self) -> float:
        return self.dt * self.stride
