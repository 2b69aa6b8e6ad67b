"""The estimator behind `estimate`: half-Einstein with a flat-topped window, and its own biases.

A trajectory is cut into blocks. The double sum within blocks, plus the products of block sums up
to `WINDOW` blocks apart, weighs lags up to T fully and fades out over one more block. So its bias
decays exponentially like Green–Kubo's, and every point of a trajectory serves as a time origin.

Each replica is also evaluated with other windows, and with every other read only, which removes
the trapezoid rule's leading error. Some are run again with twice the time step on the same noise.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.profiler import record_function

from .._foundation.seeds import stream
from .._foundation.sizes import numbers_at_once
from .._results.evidence import CHANCE
from .._sampling.moves import Draws
from .._schemes.stability import Escapes, require_stable
from ..kernels import Loop, added_at, eager_seconds, phase
from .chunks import advancing, chunk_size, chunks
from .close_up import CloseUp
from .pairing import Pair
from .problem import Problem
from .results import require_finite, so_far
from .settings import STRIDE_CORRECTION, WINDOW, Settings
from .static import Static
from .tally import BundleTally, Change, Moments, Samples, Tally
from .windowed_kernel import WindowedKernel, kernel_of

# What reducing one recorded number takes a CPU, and how many copies of it that holds at once.
_NUMBER_SECONDS, _COPIES = 2e-9, 3
# After the windows of 0 to 2·WINDOW blocks come the changes from T/2 to T, T to 2T, and of stride.
_WINDOWS = 2 * WINDOW + 1
# A start may take this share of its path's steps. Replicas are compared in so many families of walkers.
_START_SHARE, _FAMILIES = 0.25, 64


class Sums(NamedTuple):
    """On the host. The changes are from doubling half the window, the window, the stride and dt."""

    dynamic: Moments
    rise: Change
    window: Change
    stride: Change
    step: Change
    # The residuals' means and mean squares.
    means: Tensor
    powers: Tensor
    # The replicas' fourth moment about their mean.
    fourth: Tensor
    curves: Moments
    replicas: int


def _lagged(pair: Pair, f: Tensor, g: Tensor, widest: int, entries: int) -> Tensor:
    """The sums of pair(f, g) over blocks that are 1 to `widest` apart. Each has so many `entries`."""
    if f.is_cuda and len(f) * widest * entries <= numbers_at_once(f.device):
        # A GPU pays for launches before memory.
        later = functional.pad(g[1:], (0, 0, 0, 0, 0, widest)).unfold(0, widest, 1).movedim(-1, 1)
        return pair(f[:, None].expand(-1, widest, -1, -1), later).sum(0)
    return torch.stack([pair(f[:-lag], g[lag:]).sum(0) for lag in range(1, widest + 1)])


class PairedRun(abc.ABC):
    """`planned` replicas have been asked for, and `paired` of them with a path at twice the step.

    Attributes:
        lags: the integral of each window that its curves are for.
    """

    lags: Tensor
    _tally: Tally | BundleTally

    def __init__(
        self,
        problem: Problem,
        static: Static,
        settings: Settings,
        label: object,
        pictured: bool = False,
    ) -> None:
        self.problem, self.settings, self._label, self._static = problem, settings, label, static
        call = problem.call
        require_stable(problem.structure, problem.scheme, 2 * settings.dt)
        self._seeds = [call.stream(use, label) for use in ("starts", "noise", "warming")]
        self._kernel = kernel_of(problem)
        self._escapes, self.planned, self.paired = Escapes(problem.structure, call.like), 0, 0
        self.close_up = CloseUp(problem, settings, pictured)
        self._powers = call.like.new_zeros(sum(problem.widths[:2]), dtype=torch.float64)
        self._prepare()

    @property
    def loop(self) -> Loop:
        return self._kernel.loop(self.settings.dt, False)

    @property
    def finished(self) -> int:
        return self._tally.count

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Makes its empty tallies, and its `lags`."""

    @abc.abstractmethod
    def so_far(self) -> tuple[Tensor, Tensor] | None:
        """The value and its standard error, for the line of progress."""

    @abc.abstractmethod
    def sums(self) -> Sums | None:
        """Of all processes; None until two replicas have finished twice."""

    @abc.abstractmethod
    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        """Of one path and its start, where it runs or on another `device`."""

    @abc.abstractmethod
    def _rounds(self, settings: Settings) -> int:
        """Of the ensemble's move, before each path. Too few leave replicas that share a walker alike."""

    @abc.abstractmethod
    def _numbers(self) -> int:
        """What a replica holds besides its carry."""

    @abc.abstractmethod
    def _run_chunk(
        self, x: Tensor, draws: Draws, first: int, paired: bool, on_reads: Callable[[int], None]
    ) -> None: ...

    def _begin(self, replicas: int) -> None:  # noqa: B027
        """Before so many are run in chunks."""

    def _path_seconds(self, settings: Settings, device: torch.device | None) -> float:
        timing, device = self.loop.timing(device), device or self.loop.like.device
        stepping = timing.seconds(settings.pairs) * settings.reads * settings.blocks
        warming = self._kernel.warming(settings) * timing.step
        starting = self.problem.survey.ensemble.seconds(device, self._rounds(settings))
        return starting + warming + stepping

    def coarser(self) -> PairedRun:
        """An independent run with twice the time step and twice the time between reads."""
        old = self.settings
        settings = Settings(2 * old.dt, 2 * old.spacing, old.time, old.blocks)
        return type(self)(self.problem, self._static, settings, (self._label, "doubled"))

    def extend(self, count: int, pairs: int, out_of_time: Callable[[], bool]) -> None:
        """Run `count` more replicas, the first `pairs` of them twice, or as many as time allows."""
        call, settings, first = self.problem.call, self.settings, self.planned
        self.planned, self.paired = first + count, self.paired + pairs
        self._static.centre_residuals()
        size = chunk_size(self.loop, self._numbers(), self.replica_seconds(settings))
        paired, single = map(call.team.share, (range(pairs), range(pairs, count)))
        reads = (2 * len(paired) + len(single)) * settings.reads * settings.blocks
        ensemble, rounds = self.problem.survey.ensemble, self._rounds(settings)
        with phase("estimating", reads) as bar:
            for part in (paired, single):
                self._begin(len(part))
                for places in chunks(part, size):
                    if self.finished > 1 and out_of_time():
                        return
                    # Each extension has starts of its own, since a sampler is called in blocks.
                    draws = Draws(stream(self._seeds[0], first), places, count)
                    x = ensemble.draw(draws, call.device, rounds=rounds)
                    moved = advancing(bar, len(places))
                    self._run_chunk(x, draws, first + places.start, part is paired, moved)


class WindowedRun(PairedRun):
    _kernel: WindowedKernel
    _tally: Tally

    def _prepare(self) -> None:
        problem, settings = self.problem, self.settings
        self._tally, self._pairs = Tally(problem.pair), Tally(problem.pair)
        # The sums of the first four powers of the replicas' values.
        self._moments = self._powers.new_zeros(4, problem.widths[2])
        # The replicas of each family, and the sums of their values.
        self._families = self._powers.new_zeros(_FAMILIES, 1 + problem.widths[2])
        blocks = torch.arange(_WINDOWS, dtype=torch.float64, device=problem.call.device)
        reads = (blocks + 0.5) * settings.reads + self._kernel.sum.own_weight - 0.5
        self.lags = reads * settings.spacing

    @cached_property
    def _shares_walkers(self) -> bool:
        ensemble = self.problem.survey.ensemble
        return self._rounds(self.settings) < ensemble.rounds

    def _with_dependence(self, dynamic: Moments) -> Moments:
        """Families of replicas may differ by more than independent ones would, even by chance."""
        counts, sums = self.problem.call.team.total(self._families).cpu().tensor_split([1], 1)
        if (present := int((counts > 0).sum())) < 2:
            return dynamic
        gaps = sums - counts * sums.sum(0) / counts.sum()
        clustered = gaps.square().sum(0) * present / (present - 1) / counts.sum() ** 2
        chance = 1 + CHANCE * math.sqrt(2 / (present - 1) * (1 + math.log(sums.shape[1])))
        is_more = clustered > chance * dynamic.stderr.square()
        return dynamic._replace(stderr=clustered.sqrt().where(is_more, dynamic.stderr))

    def _rounds(self, settings: Settings) -> int:
        return self.problem.survey.ensemble.rounds_within(_START_SHARE * settings.steps)

    def _numbers(self) -> int:
        return _COPIES * self.settings.blocks * self._kernel.recorded

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        reducing = _NUMBER_SECONDS * settings.blocks * self._kernel.recorded
        return self._path_seconds(settings, device) + eager_seconds(
            reducing, device or self.loop.like.device
        )

    def so_far(self) -> tuple[Tensor, Tensor] | None:
        return so_far(self.problem, self._static, self._tally, WINDOW)

    def _path(
        self, states: Tensor, first: int, coarse: bool, on_reads: Callable[[int], None]
    ) -> tuple[Samples, Tensor]:
        """Each replica's rows, and the sums of the residuals' squares."""
        kernel, settings = self._kernel, self.settings
        loop = kernel.loop(settings.dt, coarse)
        with record_function("torchcv/stepping"):
            carry = kernel.begun(loop, states, settings, seed=self._seeds[2], replica=first)
            record = self.close_up.run(
                loop, carry, settings.pairs, seed=self._seeds[1], replica=first, on_reads=on_reads
            )
        self._escapes.add(loop, carry)
        parts, width = loop.parts(record), len(kernel.sum.widths)
        windows, f, g = self._by_window(parts[:width], WINDOW if coarse else 2 * WINDOW)
        left = f.sum(0).double() / (settings.reads * settings.blocks)
        right = left if g is f else g.sum(0).double() / (settings.reads * settings.blocks)
        stride = torch.zeros_like(windows[:1])
        if parts[width:]:
            stride = self._by_window(parts[width:], WINDOW)[0][-1:] - windows[WINDOW]
        rows = torch.cat([windows - STRIDE_CORRECTION * stride, stride])
        return Samples(rows, left, right, 0), kernel.powers(carry, loop)

    def _run_chunk(
        self, x: Tensor, draws: Draws, first: int, paired: bool, on_reads: Callable[[int], None]
    ) -> None:
        states, lags = self._kernel.states(x, self.loop), self.lags[:, None]
        (rows, left, right, _), powers = self._path(states, first, False, on_reads)
        values = rows[WINDOW]
        if paired:
            other = self._path(states, first, True, on_reads)[0]
            # The third row is the difference, of which only the variance is used.
            three = torch.stack([values, other.values[WINDOW], other.values[WINDOW] - values])
            means = (torch.stack([a, b, a]) for a, b in ((left, other.left), (right, other.right)))
            self._pairs = self._pairs.plus(Samples(three, next(means), next(means), lags[WINDOW]))

        def with_changes(windows: Tensor, stride: Tensor) -> Tensor:
            changes = windows[WINDOW::WINDOW] - windows[WINDOW // 2 : WINDOW + 1 : WINDOW // 2]
            return torch.cat([windows, changes, stride])

        self._powers = self._powers + powers / (self.settings.blocks * self.settings.reads)
        self._moments = self._moments + values.expand(4, -1, -1).cumprod(0).sum(1)
        exposure = with_changes(lags, torch.zeros_like(lags[:1]))
        samples = Samples(with_changes(rows[:-1], rows[-1:]), left, right, exposure)
        self._tally = self._tally.plus(samples)
        if self._shares_walkers:
            families = self.problem.survey.ensemble.walker_of(draws, x.device) % _FAMILIES
            counted = functional.pad(values.double(), (1, 0), value=1)
            self._families = added_at(self._families, 0, families, counted)

    def _by_window(self, parts: list[Tensor], widest: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each replica's values for windows of 0 to `widest` blocks, and its sums of f and g by block."""
        pair, settings = self.problem.pair, self.settings
        f, g, within = self._kernel.sum.by_block(parts)
        lagged = torch.cat([within[None], _lagged(pair, f, g, widest, within.numel())])
        pairs = settings.blocks - torch.arange(widest + 1, dtype=torch.float64, device=f.device)
        values = lagged * (settings.spacing / settings.reads / pairs)[:, None, None]
        return values.cumsum(0), f, g

    def sums(self) -> Sums | None:
        team = self.problem.call.team
        self.problem.call.tell_of_fallback(self.loop)
        tally, pairs = self._tally.pooled(team), self._pairs.pooled(team)
        if min(tally.count, pairs.count) < 2:
            return None
        own = self._escapes.counts, self._powers, self._moments.flatten()
        # One copy brings everything to the host.
        rows = torch.cat([torch.stack(tally.moments()), torch.stack(pairs.moments())], 1)
        parts = *own, tally.means(), rows.flatten()
        everything = torch.cat([team.total(torch.cat(own)), *parts[len(own) :]]).cpu()
        counts, powers, raw, means, flat = everything.split(list(map(len, parts)))
        Escapes.require_none(counts, self.settings.dt)
        moments = Moments(*flat.view(rows.shape))
        dynamic = Moments(*(moment[WINDOW] for moment in moments))
        require_finite(dynamic)
        dynamic = self._with_dependence(dynamic) if self._shares_walkers else dynamic
        rise, window, stride = map(Change, moments.mean[_WINDOWS:-3], moments.stderr[_WINDOWS:-3])
        step = Change(moments.mean[-2] - moments.mean[-3], moments.stderr[-1])
        mean, square, cube, fourth = raw.view(4, -1) / tally.count
        fourth = fourth - 4 * cube * mean + 6 * square * mean**2 - 3 * mean**4
        curves = Moments(*(moment[:_WINDOWS] for moment in moments))
        changes = rise, window, stride, step
        return Sums(dynamic, *changes, means, powers / tally.count, fourth, curves, tally.count)
