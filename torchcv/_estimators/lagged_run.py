"""Paths whose every read is recorded, and correlated by FFT.

Replicas are added up in bundles while still in Fourier space. So what grows with the frequencies, the
lags or the square of the series is done once for a bundle. Errors come from the bundles' spread.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn import functional
from torch.profiler import record_function

from .._foundation.seeds import stream
from .._foundation.sizes import numbers_at_once, transform_size
from .._sampling.moves import Draws
from .._schemes.stability import Escapes
from ..kernels import beat, eager_seconds, sent_like
from .lagged import WINDOWS, Lagged, Reduction
from .results import require_finite
from .settings import FEW_REPLICAS, WINDOW, Settings
from .tally import BundleTally, Change, Moments
from .windowed import PairedRun, Sums

# What a recorded number takes a CPU on its way through a transform, and a lag's share in an entry.
_NUMBER_SECONDS, _WEIGHT_SECONDS = 8e-9, 3e-10
# A bundle's own cost is at most about this share of its replicas'.
_BUNDLE_SHARE = 0.1
# A launch fills the cores only with so many times the numbers of a piece of work.
_PIECES = 4
_MAIN = WINDOWS.index(WINDOW)


def _cross_spectra(entries: str, f: Tensor, g: Tensor) -> Tensor:
    """From (frequencies, width, bundles, replicas) to these `entries`, (bundles, entries, frequencies)."""
    if entries == "all" and f.shape[1] * g.shape[1] > 1:
        products = f.permute(2, 0, 1, 3).conj() @ g.permute(2, 0, 3, 1)
        return products.flatten(2).mT
    products = (f.conj() * g).sum(3).permute(2, 1, 0)
    return products.mean(1, keepdim=True) if entries == "mean-diagonal" else products


class LaggedRun(PairedRun):
    """Its starts are as good as independent, since a path may be too short to forget a walker."""

    problem: Lagged
    _tally: BundleTally

    def _prepare(self) -> None:
        like, entries = self.problem.call.like, self.problem.widths[2]
        self._tally = BundleTally(len(WINDOWS) + 3, entries, like.device, _MAIN)
        self._pairs = BundleTally(1, entries, like.device, 0)
        self.lags = (sent_like(WINDOWS, self._powers) + 0.5) * self.settings.time / WINDOW
        self._bundle = 1

    @property
    def bundles(self) -> int:
        return self._tally.pooled(self.problem.call.team).bundles

    def so_far(self) -> tuple[Tensor, Tensor] | None:
        return None

    @cached_property
    def _reduction(self) -> Reduction:
        return self.problem.reduction(self.settings)

    def _rounds(self, settings: Settings) -> int:
        ensemble = self.problem.survey.ensemble
        return 0 if ensemble.move.duration else ensemble.rounds

    def _reducing_seconds(self, settings: Settings) -> tuple[float, float]:
        """For a replica and for a bundle, on a CPU."""
        problem, (left, right) = self.problem, self.problem.series_widths
        reads, lags = settings.reads * settings.blocks, problem.lags(settings)
        products = left * right if problem.products == "all" else left
        weights = problem.widths[2] * lags * max(left / problem.adjoint.source.size, 1) ** 2
        return (
            _NUMBER_SECONDS * reads * self._kernel.recorded,
            _NUMBER_SECONDS * (reads + lags) * products + _WEIGHT_SECONDS * weights,
        )

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        reducing = self._reducing_seconds(settings)[0] * (1 + _BUNDLE_SHARE)
        paths = (1 + self.problem.has_twins) * self._path_seconds(settings, device)
        return paths + eager_seconds(reducing, device or self.loop.like.device)

    def _numbers(self) -> int:
        return self.settings.reads * self.settings.blocks * self._kernel.recorded // _PIECES

    def _begin(self, replicas: int) -> None:
        own, shared = self._reducing_seconds(self.settings)
        paying = shared / (_BUNDLE_SHARE * (own + self._path_seconds(self.settings, None)))
        self._bundle = 2 ** int(math.log2(max(min(2 * paying, replicas / FEW_REPLICAS), 1)))

    def _recorded(
        self,
        states: Tensor,
        first: int,
        coarse: bool,
        twin: int,
        on_reads: Callable[[int], None] | None,
    ) -> Tensor:
        settings, loop = self.settings, self._kernel.loop(self.settings.dt, coarse)
        noise, warming = (stream(seed, twin) for seed in self._seeds[1:])
        launch = {"stride": settings.pairs, "snapshots": settings.reads * settings.blocks}
        with record_function("torchcv/stepping"):
            carry = self._kernel.begun(loop, states, settings, seed=warming, replica=first)
            record = loop.run(carry, seed=noise, replica=first, on_reads=on_reads, **launch)
        self._escapes.add(loop, carry)
        return record

    def _sides(
        self, states: Tensor, first: int, coarse: bool, on_reads: Callable[[int], None]
    ) -> tuple[Tensor, Tensor]:
        """The two series, each (time, width, replicas) and about centred."""
        record = self._recorded(states, first, coarse, 0, on_reads)
        if self.problem.has_twins:
            record.sub_(self._recorded(states, first, coarse, 1, None)).mul_(math.sqrt(0.5))
        elif self.problem.variate:
            record.sub_(sent_like(self._static.means[-record.shape[1] :, None], record))
        if self.problem.is_symmetric:
            return record, record
        left, right = record.split(self.problem.series_widths, 1)
        return left, right

    def _in_bundles(self, values: Tensor) -> Tensor:
        """Cuts the last axis. Zeros fill up the last bundle."""
        size = min(self._bundle, values.shape[-1])
        if spare := -values.shape[-1] % size:
            values = functional.pad(values, (0, spare))
        return values.unflatten(-1, (-1, size))

    def _rows(self, f: Tensor, g: Tensor, sizes: Tensor) -> Tensor:
        """Of the `Reduction`, for bundles of these `sizes`."""
        problem, (reads, width, count) = self.problem, f.shape
        lags, entries = problem.lags(self.settings), problem.products
        length, origins = transform_size(reads + lags), reads - torch.arange(lags, device=f.device)
        # Each replica's mean times that of the others is what is left of the offsets, without bias.
        own, others = f.mean(0, keepdim=True), g.mean(0, keepdim=True)
        others = (others.sum(2, keepdim=True) - others) / max(count - 1, 1)
        offsets = _cross_spectra(entries, self._in_bundles(own), self._in_bundles(others))
        sides = [self._in_bundles(each) for each in ([f] if g is f else [f, g])]
        numbers = length * (offsets.shape[1] + (width + g.shape[1]) * sides[0].shape[3])
        together, rows = max(1, numbers_at_once(f.device) // _PIECES // numbers), []
        for first in range(0, len(sizes), together):
            beat()
            piece = slice(first, first + together)
            spectra = [rfft(side[:, :, piece], length, 0) for side in sides]
            sums = irfft(_cross_spectra(entries, spectra[0], spectra[-1]), length)[..., :lags]
            rows.append(self._reduction((sums / origins - offsets[piece]).mT))
        return torch.cat(rows, 1).double() / sizes[:, None]

    def _run_chunk(
        self, x: Tensor, draws: Draws, first: int, paired: bool, on_reads: Callable[[int], None]
    ) -> None:
        states = self._kernel.states(x, self.loop)
        sizes = self._in_bundles(self._powers.new_ones(len(x))).sum(1)
        rows = self._rows(*(sides := self._sides(states, first, False, on_reads)), sizes)
        powers = self.problem.powers(*sides) * len(x)
        if paired:
            coarse = self._rows(*self._sides(states, first, True, on_reads), sizes)
            self._pairs = self._pairs.plus((coarse - rows)[_MAIN, None], sizes, len(x))
        changes = rows[_MAIN - 1 : _MAIN + 2].diff(dim=0)
        self._powers = self._powers + powers
        self._tally = self._tally.plus(torch.cat([rows[:-1], changes, rows[-1:]]), sizes, len(x))

    def sums(self) -> Sums | None:
        call = self.problem.call
        call.tell_of_fallback(self.loop)
        tally, pairs = self._tally.pooled(call.team), self._pairs.pooled(call.team)
        if min(tally.bundles, pairs.bundles) < 2:
            return None
        counts = self._escapes.counts
        both = call.team.total(torch.cat([counts, self._powers])).cpu()
        Escapes.require_none(both[: len(counts)], self.settings.dt)
        moments, powers = tally.moments(), both[len(counts) :] / tally.count
        dynamic = Moments(*(moment[_MAIN] for moment in moments))
        require_finite(dynamic)
        rise, window, stride = map(Change, moments.mean[-3:], moments.stderr[-3:])
        step = Change(*(moment[0] for moment in pairs.moments()[::2]))
        curves = Moments(*(moment[: len(WINDOWS)] for moment in moments))
        changes = rise, window, stride, step
        return Sums(dynamic, *changes, 0 * powers, powers, tally.fourth(), curves, tally.count)
