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
# The fewest half-lives that vouch for a result. An oscillation needs more, since its ρ is what
# cancellation leaves, so that the faintest tail outweighs it.
_LEAST_HALF_LIVES, _LEAST_FOR_AN_OSCILLATION = 250, 750
# Of the memory, in what is centred by one mean. Where data are scant their error is wide enough.
_LEAST_MEMORIES = 12
# Standard errors by which that window must exceed a simple fit, to hint at a hidden tail.
_HINT = 1.2


def is_simple(fit: ModelAverage | None) -> bool:
    return fit is not None and (fit.decays or fit.oscillates)


class Caution(NamedTuple):
    """For each component.

    Attributes:
        spans: how many half-lives the data hold.
        scant: whether that window gives the value, and not just the error.
        windows: the window for a hidden tail, or 0 where the data are ample.
    """

    spans: np.ndarray
    scant: np.ndarray
    windows: np.ndarray

    @classmethod
    def of(cls, series: Series, choice: Choice) -> Caution:
        own = choice.correlation.diagonal().mT
        fallen = own <= own[:, :1] / 2
        after = fallen.byte().argmax(1, keepdim=True).clamp(min=1)
        above, below = own.gather(1, after - 1), own.gather(1, after)
        crossing = (after - (own[:, :1] / 2 - below) / (above - below)).flatten()
        half_lives = crossing.where(fallen.any(1), own.shape[1]).nan_to_num(0).cpu().numpy()
        samples = series.samples / series.dependence
        spans = samples / half_lives.clip(1e-9)
        scant = (spans < _SCANT_HALF_LIVES) | (samples < _SCANT_MEMORIES * choice.memory)
        longest = _LONGEST_SHARE * series.unpooled().samples
        windows = (_WINDOW * half_lives).clip(max=longest)
        times = (choice.ladder.values[choice.rung].diagonal() / own[:, 0]).cpu().numpy()
        lingers = (spans < _AMPLE_HALF_LIVES) & (times > _LINGERS * half_lives)
        return cls(spans, scant, windows * (scant | lingers))

    def judge(
        self, series: Series, choice: Choice, fits: Sequence[ModelAverage | None]
    ) -> tuple[Choice, bool]:
        """The window to use, and whether the data are long enough."""
        # Where a spectrum shows a second time scale, a third may hide in the noise.
        unsure = np.array([not is_simple(fit) for fit in fits])
        choice = lengthened(series, choice, self.windows.max(where=unsure & self.scant, initial=0))
        decays = np.array([fit is not None and fit.decays for fit in fits])
        least = np.where(decays | unsure, _LEAST_HALF_LIVES, _LEAST_FOR_AN_OSCILLATION)
        # Draws that are independent have no half-life, but that of the spacing.
        least = least * ~(decays & (choice.memory <= 1))
        centred = self.scant.all() or series.unpooled().samples >= _LEAST_MEMORIES * choice.memory
        return choice, bool(choice.levels_off and centred and (self.spans >= least).all())

    def least_error(
        self, series: Series, choice: Choice, fits: Sequence[ModelAverage | None], values: Tensor
    ) -> Tensor:
        """The error that reaches what the window gives, and the error of that."""
        ladder, rung = choice.ladder, lengthened(series, choice, self.windows.max()).rung
        relative = (4 * series.dependence * ladder.own_spread[rung]).sqrt()
        more = ladder.values[rung].diagonal().maximum(values)
        error = (more - values) / 2 + more * relative * skew_allowance(relative.square())[0]
        simple = np.array([is_simple(fit) for fit in fits])
        cases = np.array([simple & self.scant, ~simple & ~self.scant & (self.windows > 0)])
        on_a_hint, always = torch.from_numpy(cases).to(series.device)
        return error * (always | (on_a_hint & (more > values * (1 + _HINT * relative))))
