"""What is done where the data are so few that a tail with most of ρ could hide in their noise.

A window that grows only on evidence is short just where chance has made the tail faint, so it is
low on average. A warning that goes by that window spares just those low values. So the window and
the warning here go by the half-life of the correlation, which is well known and hardly sees a tail.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .averaging import ModelAverage
from .reading import Series
from .sums import skew_allowance
from .window import Choice, lengthened

# These were set on liquids and on sums of decays; profiles/series_tails.py checks them.
# Data are scant below so many half-lives, or so many times the memory that they show.
_SCANT_HALF_LIVES, _SCANT_MEMORIES = 1500, 150
# Up to so many half-lives, a tail that shows may be longer than it seems. It shows in a correlation
# time of this many half-lives, which a smooth fall alone does not reach.
_AMPLE_HALF_LIVES, _LINGERS = 6000, 1.25
# In half-lives, the window that reaches most of a liquid's tail. It is at most a share of the data.
_WINDOW, _LONGEST_SHARE = 55, 1 / 5.5
# The fewest half-lives that vouch for a result.
_LEAST_HALF_LIVES = 250
# An oscillation's first fall counts so many times. Its ρ is what cancellation leaves, so a fainter
# and slower tail outweighs it.
_OSCILLATION = 3
# The samples that share a mean must span so many memories, unless scant data widen the error.
_LEAST_MEMORIES = 12
# Standard errors by which that window must exceed a simple fit, to hint at a hidden tail.
_HINT = 1.2


class Caution(NamedTuple):
    """For each component.

    Attributes:
        half_lives: in samples.
        windows: the window for a hidden tail, or 0 where the data are ample.
        scant: whether that window gives the value, and not just the error.
        lingers: whether there are signs of a tail.
    """

    half_lives: np.ndarray
    windows: np.ndarray
    scant: np.ndarray
    lingers: np.ndarray

    @classmethod
    def of(cls, series: Series, choice: Choice) -> Caution:
        own = choice.correlation.diagonal().mT.cpu().numpy()
        half_lives, oscillates = np.array([_first_fall(row) for row in own]).T
        rho = choice.ladder.values[choice.rung].diagonal().cpu().numpy()
        lingers = (oscillates > 0) | (rho > _LINGERS * half_lives * own[:, 0])
        half_lives = half_lives * _OSCILLATION**oscillates
        samples = series.samples / series.dependence
        scant = samples < (_SCANT_HALF_LIVES * half_lives).clip(_SCANT_MEMORIES * choice.memory)
        windows = (_WINDOW * half_lives).clip(max=_LONGEST_SHARE * series.unpooled().samples)
        windows *= scant | (samples < _AMPLE_HALF_LIVES * half_lives)
        return cls(half_lives, windows, scant, lingers)

    def judge(
        self, series: Series, choice: Choice, fits: Sequence[ModelAverage | None]
    ) -> tuple[Choice, bool]:
        """The window to use, and whether the data are long enough."""
        # Where a spectrum shows a second time scale, a third may hide in the noise.
        simple = _simple(fits)
        choice = lengthened(series, choice, self.windows.max(where=~simple & self.scant, initial=0))
        # Centring takes out a tail as slow as the run, so only samples that share a mean count.
        samples = series.unpooled().samples
        spanned = ~self.scant | (samples >= _LEAST_HALF_LIVES * self.half_lives)
        # Draws that are independent have no half-life, but that of the spacing.
        spanned |= simple & (choice.memory <= 1)
        centred = self.scant.all() or samples >= _LEAST_MEMORIES * choice.memory
        return choice, bool(choice.levels_off and centred and spanned.all())

    def least_error(
        self, series: Series, choice: Choice, fits: Sequence[ModelAverage | None], values: Tensor
    ) -> Tensor:
        """The error that reaches what the window gives, and the error of that."""
        ladder, rung = choice.ladder, lengthened(series, choice, self.windows.max()).rung
        relative = (4 * series.dependence * ladder.own_spread[rung]).sqrt()
        more = ladder.values[rung].diagonal().maximum(values)
        error = (more - values) / 2 + more * relative * skew_allowance(relative.square())[0]
        cases = np.array([self.windows > 0, ~_simple(fits) & ~self.scant & self.lingers])
        may_hide, shows = torch.from_numpy(cases).to(series.device)
        return error * (may_hide & (shows | (more > values * (1 + _HINT * relative))))


def _first_fall(correlation: np.ndarray) -> tuple[float, bool]:
    """The half-life, and whether twice that lag is past a zero, as for no decay."""
    fallen = np.flatnonzero(correlation <= correlation[0] / 2)
    if not len(fallen) or not fallen[0]:
        return len(correlation) * bool(correlation[0]), False
    above, below = correlation[fallen[0] - 1 : fallen[0] + 1]
    half_life = fallen[0] - (correlation[0] / 2 - below) / (above - below)
    # A fall within one step tells nothing of its shape.
    later = np.interp(2 * half_life, np.arange(len(correlation)), correlation)
    return half_life, half_life > 1 and later < 0


def _simple(fits: Sequence[ModelAverage | None]) -> np.ndarray:
    return np.array([fit is not None and fit.simple for fit in fits])
