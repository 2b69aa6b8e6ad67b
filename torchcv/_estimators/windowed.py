"""The estimator behind `estimate`: half-Einstein with a flat-topped window, and its own biases.

A trajectory is cut into blocks. The double sum within blocks, plus the products of block sums up
to `WINDOW` blocks apart, weighs lags up to T fully and fades out over one more block. So its bias
decays exponentially like Green–Kubo's, and every point of a trajectory serves as a time origin.

Each replica is also evaluated with twice the window, with every other read only, and on a path with
twice the time step and the same noise. The differences measure three biases.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from .._foundation.call import stream
from .._sampling.stability import Escapes, require_stable
from .._schemes.stepping import occasional_starter, time_loop
from ..kernels import Loop, Unchanging, eager_seconds, phase
from . import sums
from .biases import Change
from .chunks import advancing, chunk_size, chunks
from .close_up import CloseUp
from .problem import Problem
from .results import require_finite, so_far
from .settings import BLOCKS, WINDOW, Settings
from .static import Static, residuals_of
from .tally import Moments, Samples, Tally

# What reducing one recorded number takes a CPU.
_NUMBER_SECONDS = 3e-9


class Sums(NamedTuple):
    """On the host. The changes are from doubling the window, the stride and the time step."""

    dynamic: Moments
    window: Change
    stride: Change
    step: Change
    # The residuals' mean squares.
    powers: Tensor
    # The replicas' fourth moment about their mean.
    fourth: Tensor
    curves: Moments
    replicas: int


def windowed_loop(problem: Problem, dt: float) -> Loop:
    """Its reads are traced once for all steps, since they take far longer to trace than a step."""
    dynamics, pair, residuals = problem.dynamics, problem.pair, residuals_of(problem)
    f, g = residuals.left, residuals.right

    def observe(*parts: Tensor) -> list[Tensor]:
        *totals, powers, weight, states = parts
        # Both paths as one batch, which halves the operations to trace or to launch.
        both = torch.cat([state[:, : dynamics.size] for state in states.chunk(2, 1)])
        (left, right), coarse = zip(f(both).chunk(2), g(both).chunk(2), strict=True)
        reads = ((left, right), (weight * left, weight * right), coarse)
        new = (
            sums.add_to_double_sum(pair, totals[3 * i : 3 * i + 3], *read)
            for i, read in enumerate(reads)
        )
        powers = powers + torch.cat([left, right], 1).square()
        return [*(total for three in new for total in three), powers, 2 - weight, states]

    m, n, p = problem.widths
    kept = [*sums.double_sum_widths(m, n, p) * 3, m + n, 1]
    reads, loops = problem.remember(
        ("windowed", residuals), lambda: (Unchanging(observe), dict[float, Loop]())
    )
    if dt not in loops:
        loops.clear()
        loops[dt] = time_loop(problem.scheme, dt, problem.call, kept, reads, coupled=True)
    return loops[dt]


class WindowedRun:
    def __init__(self, problem: Problem, static: Static, settings: Settings, label: object) -> None:
        self.problem, self.settings, self._label = problem, settings, label
        call, pair = problem.call, problem.pair
        require_stable(problem.law, problem.scheme, 2 * settings.dt)
        self._seeds = call.stream("starts", label), call.stream("noise", label)
        self._static = static
        # This gives the loop the residuals' means.
        static.residuals()
        self.loop = windowed_loop(problem, settings.dt)
        self._start = occasional_starter(problem.scheme, call, self.loop)
        self._escapes, self._tally, self.planned = Escapes(problem.law, call.like), Tally(pair), 0
        self._numbers = 4 * BLOCKS * sum(self.loop.widths[:9])
        self._powers = torch.zeros(self.loop.widths[9], dtype=torch.float64, device=call.device)
        # The sums of the first four powers of the replicas' values.
        self._moments = self._powers.new_zeros(4, problem.widths[2])
        self.close_up = CloseUp(problem, BLOCKS, settings.reads, settings.spacing)

    def doubled(self) -> WindowedRun:
        """An independent run with twice the time step and twice the time between reads."""
        settings = Settings(2 * self.settings.dt, 2 * self.settings.spacing, self.settings.time)
        run = WindowedRun(self.problem, self._static, settings, (self._label, "doubled"))
        run.close_up.wanted = False
        return run

    def replica_seconds(self, settings: Settings, device: torch.device | None = None) -> float:
        """Where it runs, or on another `device`."""
        stepping = self.loop.rates(device).seconds(settings.pairs) * settings.reads * BLOCKS
        return stepping + eager_seconds(
            _NUMBER_SECONDS * self._numbers, device or self.loop.like.device
        )

    @property
    def finished(self) -> int:
        return self._tally.count

    def so_far(self) -> tuple[Tensor, Tensor] | None:
        return so_far(self.problem, self._static, self._tally, WINDOW)

    def extend(self, count: int, out_of_time: Callable[[], bool]) -> None:
        """Run `count` more replicas, or as many as there is time for."""
        call, first = self.problem.call, self.planned
        self.planned += count
        own = call.team.share(range(first, first + count))
        size = chunk_size(self.loop, self._numbers, self.replica_seconds(self.settings))
        with phase("estimating", len(own) * self.settings.reads * BLOCKS) as bar:
            for chunk in chunks(own, size):
                if self.finished > 1 and out_of_time():
                    break
                # Each extension has starts of its own, since a sampler is called in blocks.
                places = range(chunk.start - first, chunk.stop - first)
                x = self.problem.law.draw(stream(self._seeds[0], first), places, count, call.device)
                self._run_chunk(x, chunk.start, advancing(bar, len(chunk)))

    def _run_chunk(self, x: Tensor, first: int, on_reads: Callable[[int], None]) -> None:
        loop, settings = self.loop, self.settings
        carry = loop.carry({-1: self._start(x.to(loop.like.dtype))[0].repeat(1, 2)})
        with record_function("torchcv/stepping"):
            record = self.close_up.run(
                loop, carry, settings.pairs, seed=self._seeds[1], replica=first, on_reads=on_reads
            )
        for state in loop.parts(carry)[-1].chunk(2, 1):
            self._escapes.add(state[:, : x.shape[1]])
        totals = [sums.value(part) for part in loop.parts(record)[:9]]
        main, strided, coarse = (
            self._by_window(totals[3 * i : 3 * i + 3], widest)
            for i, widest in enumerate((2 * WINDOW, WINDOW, WINDOW))
        )
        rows = [
            torch.cat([a, b[-1:], c[-1:]]) for a, b, c in zip(main, strided, coarse, strict=True)
        ]
        # Three more rows hold the differences, of which only the variance is used.
        rows[0] = torch.cat([rows[0], rows[0][-3:] - rows[0][WINDOW]])
        self._powers = self._powers + loop.parts(carry)[9].double().sum(0) / (
            BLOCKS * settings.reads
        )
        self._moments = self._moments + rows[0][WINDOW].expand(4, -1, -1).cumprod(0).sum(1)
        self._tally = self._tally.plus(
            Samples(rows[0], *(torch.cat([row, row[-3:]]) for row in rows[1:]))
        )

    def _by_window(self, totals: list[Tensor], widest: int) -> list[Tensor]:
        """The fields of `Samples` for windows of 0 to `widest` blocks, from cumulative sums."""
        sum_f, sum_g, total = totals
        pair, reads, spacing = self.problem.pair, self.settings.reads, self.settings.spacing
        f, g = (torch.cat([s[:1], s.diff(dim=0)]) for s in (sum_f, sum_g))
        within = (total[-1] - pair(sum_f[:-1], g[1:]).sum(0)) / BLOCKS
        between = [pair(f[:-lag], g[lag:]).mean(0) for lag in range(1, widest + 1)]
        values = torch.stack([within, *between]).cumsum(0) * (spacing / reads)
        means = [(s[-1] / (reads * BLOCKS)).expand(widest + 1, -1, -1) for s in (sum_f, sum_g)]
        return [values, *means, self.lags[: widest + 1, None]]

    @property
    def lags(self) -> Tensor:
        """The integral of each window."""
        blocks = torch.arange(2 * WINDOW + 1, dtype=torch.float64, device=self.loop.like.device)
        return (blocks + 0.5) * self.settings.reads * self.settings.spacing

    def sums(self) -> Sums | None:
        """Of all processes; None until two replicas have finished."""
        team = self.problem.call.team
        self.problem.call.tell_of_fallback(self.loop)
        tally = self._tally.pooled(team)
        if tally.count < 2:
            return None
        parts = self._escapes.counts, self._powers, self._moments.flatten()
        counts, powers, raw = team.total(torch.cat(parts)).cpu().split(list(map(len, parts)))
        mean, square, cube, fourth = raw.view(4, -1) / tally.count
        fourth = fourth - 4 * cube * mean + 6 * square * mean**2 - 3 * mean**4
        Escapes.require_none(counts, self.settings.dt)
        moments = tally.moments().on_host()
        dynamic = Moments(*(moment[WINDOW] for moment in moments))
        require_finite(dynamic)
        window, stride, step = map(Change, moments.mean[-6:-3] - dynamic.mean, moments.stderr[-3:])
        curves = Moments(*(moment[: 2 * WINDOW + 1] for moment in moments))
        return Sums(
            dynamic, window, stride, step, powers / tally.count, fourth, curves, tally.count
        )
