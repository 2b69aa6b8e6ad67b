"""The correlation at lags finer than a block, from the first replicas of a windowed run.

It is only looked at: no result and no decision depends on it.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .._results.evidence import Curve
from ..kernels import Loop, sent
from . import sums
from .problem import Problem
from .settings import Settings
from .tally import Moments

# A block is cut into so many slices, whichever leaves the fewest reads over.
_SLICES = range(16, 7, -1)
# Each takes a launch of its own. They must be more than the blocks in the longest window.
_SLICED_BLOCKS = 14
# The products that are worth a picture's cost, and the replicas that its error band needs.
_MOST_PRODUCTS, _LEAST_REPLICAS = 2**17, 8
# With many entries the fewest replicas may take this many; beyond it no close-up is made.
_MOST_PRODUCTS_AT_ALL = 2**22


class CloseUp:
    """For a loop that begins with Σf and any other Σg, and runs with these `settings`."""

    def __init__(self, problem: Problem, settings: Settings, wanted: bool) -> None:
        reads = settings.reads
        self._problem, self._blocks, self._reads = problem, settings.blocks, reads
        self._slices = min(reads, min(_SLICES, key=lambda slices: reads % slices))
        self._lag = reads * settings.spacing / self._slices
        products = _SLICED_BLOCKS * self._slices * max(problem.widths)
        self._replicas = max(_LEAST_REPLICAS, _MOST_PRODUCTS // products)
        self._wanted = wanted and self._replicas * products <= _MOST_PRODUCTS_AT_ALL
        self._totals: Tensor | None = None
        self._widths = [2 * width for width in problem.widths[: 1 if problem.is_symmetric else 2]]

    def run(self, loop: Loop, carry: Tensor, stride: int, **launch: Any) -> Tensor:
        """`loop.run` with a snapshot after each block. The first time, it also keeps the slices."""
        reads, slices = self._reads, self._slices
        if not self._wanted or self._totals is not None or carry.shape[1] < _LEAST_REPLICAS:
            return loop.run(carry, stride=stride, reads=reads, snapshots=self._blocks, **launch)
        ends, kept, (each, over) = [], [], divmod(reads, slices)
        sliced = _SLICED_BLOCKS * reads * stride
        for first in range(0, sliced, reads * stride):
            block = loop.run(
                carry, step=first, stride=stride, reads=each, snapshots=slices, **launch
            )
            if over:
                step = first + (reads - over) * stride
                block[-1:] = loop.run(carry, step=step, stride=stride, reads=over, **launch)
            ends.append(block[-1:].clone())
            kept.append(block[:, : sum(self._widths), : self._replicas].clone())
        self._totals = torch.cat(kept)
        left = self._blocks - _SLICED_BLOCKS
        rest = loop.run(carry, step=sliced, stride=stride, reads=reads, snapshots=left, **launch)
        return torch.cat([*ends, rest])

    def curves(self, windows: Moments) -> tuple[Curve, Curve] | tuple[None, None]:
        """The correlation and its running integral, which is tied to the far surer `windows`.

        Window k of those weighs lags up to k blocks fully, and fades out over one more.
        """
        team, device = self._problem.call.team, self._problem.call.device
        count = len(windows.mean)
        each = None if self._totals is None else self._correlations(count * self._slices)
        if team.size > 1:
            each = team.broadcast(None if each is None else each.cpu())
        if each is None:
            return None, None
        each, lags = sent(each, device), torch.arange(len(each), dtype=torch.float64)
        places, blocks = lags / self._slices, torch.arange(count, dtype=torch.float64)
        fading = (blocks[:, None] + 1 - places).clamp(0, 1) - (lags == 0) / 2
        # Straight lines through zero and the middles of the windows' fading ends.
        between = (1 - (places[:, None].clamp(0.5, count - 0.5) - 0.5 - blocks).abs()).clamp_min(0)
        between *= (2 * places[:, None]).clamp_max(1)
        coarse = sent(between, device) @ (sent(fading, device) @ each.flatten(1))
        detail = self._lag * (each.cumsum(0) - (each[0] + each) / 2 - coarse.view_as(each))
        time = sent(lags * self._lag, device)
        correlation, rest = (_mean_of(time, rows) for rows in (each, detail))
        mean, stderr = (sent(between @ part, device) for part in (windows.mean, windows.stderr))
        return correlation, Curve(time, mean + rest.value, stderr.hypot(rest.stderr))

    def _correlations(self, lags: int) -> Tensor:
        """Of each replica's means over slices, as (lags, replicas, entries)."""
        assert self._totals is not None
        pair, length = self._problem.pair, len(self._totals)
        totals = map(sums.value, self._totals.mT.split(self._widths, -1))
        spectra = [rfft(t.diff(dim=0, prepend=0 * t[:1]), length + lags, 0) for t in totals]
        f, g = spectra[0], spectra[-1]
        real = pair(f.real, g.real) + pair(f.imag, g.imag)
        imaginary = pair(f.real, g.imag) - pair(f.imag, g.real)
        products = irfft(torch.complex(real, imaginary), length + lags, 0)[:lags]
        pairs = length - torch.arange(lags, dtype=real.dtype, device=real.device)
        return products / (pairs * (self._reads / self._slices) ** 2)[:, None, None]


def _mean_of(time: Tensor, replicas: Tensor) -> Curve:
    return Curve(time, replicas.mean(1), replicas.std(1) / replicas.shape[1] ** 0.5)
