"""The settings of the windowed estimator, as plain numbers."""

import math
from typing import NamedTuple

# The usual blocks in a trajectory, and those in the window.
BLOCKS, WINDOW = 32, 4
# Where time is short. Half of these blocks still begin a lag of twice the window.
FEWEST_BLOCKS = 4 * WINDOW
# An error of order 2 is this share of the change that doubling makes.
STRIDE_CORRECTION = 1 / 3
# A decay time is read where a correlation is still a tenth, and what is left may be so much slower.
TAIL_SLOWNESS = 1.5
# Enough replicas to know a variance to a tenth, and to a quarter.
MANY_REPLICAS, FEW_REPLICAS = 256, 32
# With fewer visits than this to a region, most runs find too little of it and of its variance.
VISITS = 4.0
# A replica's value is a sum of a few products, whose kurtosis is below an exponential's 9.
USUAL_KURTOSIS = 9


class Settings(NamedTuple):
    """What is wanted; the time between reads and the window are rounded to whole steps."""

    dt: float
    interval: float
    window: float
    blocks: int = BLOCKS

    @property
    def pairs(self) -> int:
        """Pairs of steps between two reads."""
        return max(1, math.floor(self.interval / (2 * self.dt) + 1e-9))

    @property
    def spacing(self) -> float:
        return 2 * self.dt * self.pairs

    @property
    def reads(self) -> int:
        """Reads in a block, an even number."""
        return 2 * math.ceil(self.window / (2 * WINDOW * self.spacing) - 1e-9)

    @property
    def time(self) -> float:
        return WINDOW * self.reads * self.spacing

    def in_cycles(self, cycle: float) -> "Settings":
        """With blocks of whole cycles, over which what follows a drive adds up to nothing.

        The step only shrinks, and a run at twice the step has the same blocks.
        """
        block = math.ceil(self.window / (WINDOW * cycle) - 1e-9) * cycle
        spacing = block / (4 * math.ceil(block / (4 * self.spacing) - 1e-9))
        return Settings(spacing / (2 * self.pairs), spacing, WINDOW * block, self.blocks)

    @property
    def steps(self) -> int:
        return self.blocks * self.reads * 2 * self.pairs

    @property
    def duration(self) -> float:
        """Of one trajectory."""
        return self.steps * self.dt
