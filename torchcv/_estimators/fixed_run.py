"""One estimator with given settings."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from .._foundation import arguments
from .._foundation.caching import cached_by
from .._quadrature.rules import RULES
from .._results.evidence import Curve, Evidence
from .._results.result import Estimate
from .._sampling.moves import Draws
from .._sampling.phases import turns_of
from .._schemes.stability import Escapes, require_stable
from .._schemes.stepping import time_loop
from .._systems.survey import Survey
from ..kernels import Loop, Map, phase, sent
from .chunks import advancing, chunk_size, chunks, keeping_finished
from .fixed_warnings import warn_of_step, warn_of_stride, warn_of_time
from .formulas import FadingGreenKubo, Formula, GreenKubo, HalfEinstein, WeightedHalfEinstein
from .pairing import Pair, Pairing
from .problem import Problem
from .results import make_estimate, measured_errors, require_finite, so_far
from .schedule import Schedule
from .static import Static, residuals_of
from .tally import Moments, Samples, Tally
from .weights import Weight

_MOST_STORED = 2**26
# The history and the test for decay use only so many replicas, unless they are logged.
_WATCHED, _WATCHED_PRODUCTS = 2048, 2**18
# A static error of this share of the dynamic one adds 4% to the whole. It may always take a moment.
_STATIC_SHARE, _LEAST_STATIC_SECONDS = 0.3, 0.5
# What a user's sampler costs is unknown, so its draws are counted against the replicas.
_SAMPLES_PER_REPLICA = 100
_SNAPSHOTS, _WEIGHTED_SNAPSHOTS = 20, 5
# Before the first snapshot, by which a correlation may be gone, it is read so often for its plot.
_EARLY_LAGS = 8
# The golden section of a stride, at which no oscillation that the reads miss is missed too.
_INNER_READ = 0.382


class _Tallies(NamedTuple):
    final: Tally
    history: Tally
    decay: Tally
    opening: Tally
    correlation: Tally


class FixedRun:
    """`weight` is None for Green–Kubo."""

    def __init__(self, problem: Problem, schedule: Schedule, weight: str | Weight | None) -> None:
        drive, self._asked = problem.dynamics.geometry.drive, schedule.reads
        if drive and weight is None:
            schedule = schedule._replace(
                reads=self._asked + math.ceil(drive.cycle / schedule.interval)
            )
        self._problem, self._schedule, self._weight = problem, schedule, weight
        call = problem.call
        self._formula = formula = self._choose_formula()
        self._every = math.ceil(
            schedule.reads / (_WEIGHTED_SNAPSHOTS if formula.keeps_series else _SNAPSHOTS)
        )
        self._marks = [*range(self._every, schedule.reads, self._every), schedule.reads]
        marks = torch.tensor(self._marks, dtype=torch.float64)
        self._device_marks = marks.to(call.device)[:, None, None]
        gap = math.ceil(schedule.reads / _SNAPSHOTS)
        early = range(0, gap, math.ceil(gap / _EARLY_LAGS))
        self._lags = [*early, *range(gap, schedule.reads, gap), schedule.reads]
        self._device_lags = sent(torch.tensor(self._lags), call.device)
        if isinstance(formula, WeightedHalfEinstein):
            formula.prepare(self._marks)
        self._escapes = Escapes(problem.structure, call.like)
        pair = problem.pair
        # Products of single entries, whose spread says how large the correlation could be.
        whole = not isinstance(pair, Pairing) or pair.entries == "all"
        self._products = Pairing("all" if whole else "diagonal")
        self._product_count = problem.widths[0] * (problem.widths[1] if whole else 1)
        pairs: list[Pair] = [pair, pair, self._products, pair, pair]
        self.tallies = _Tallies(*map(Tally, pairs))

    @cached_property
    def loop(self) -> Loop:
        return self._kernels()[0]

    def _place(self) -> tuple[Survey, Hashable]:
        fades = isinstance(self._formula, FadingGreenKubo)
        steps = self._schedule if fades else self._schedule.dt
        return self._problem.place(residuals_of(self._problem), type(self._formula), steps)

    @cached_by(_place)
    def _kernels(self) -> tuple[Loop, Map]:
        """The time loop, and what makes its first carry."""
        f, g = residuals_of(self._problem).left, residuals_of(self._problem).right
        call, scheme, formula = self._problem.call, self._problem.scheme, self._formula
        size = scheme.dynamics.size

        def start(x: Tensor) -> list[Tensor]:
            # Green–Kubo needs f, and so the adjoint network, at time 0 alone.
            return [scheme.with_carried(x), *([] if formula.follows_f else [f(x)])]

        def observe(*parts: Tensor) -> list[Tensor]:
            return [*formula.observe(parts[:-1], parts[-1][:, :size], f, g), parts[-1]]

        loop = time_loop(scheme, self._schedule.dt, call, formula.widths, observe)
        return loop, Map(start, size, call.like, loop.backend)

    def _choose_formula(self) -> Formula:
        problem, schedule, weight = self._problem, self._schedule, self._weight
        if weight is None and (drive := problem.dynamics.geometry.drive):
            return FadingGreenKubo(problem, schedule.interval, schedule.reads, drive.cycle)
        if weight is None:
            return GreenKubo(problem, schedule.interval)
        if weight == "constant":
            return HalfEinstein(problem, schedule.interval)
        if (stored := schedule.reads * sum(problem.widths)) > _MOST_STORED:
            raise ValueError(
                f"a weight other than 'constant' stores each trajectory, at most {_MOST_STORED} "
                f"numbers of it, found {stored}. Use a larger stride"
            )
        return WeightedHalfEinstein(problem, schedule.interval, weight)

    def _carry(self, x: Tensor) -> Tensor:
        state, *f = self._kernels()[1](x.to(self.loop.like.dtype))
        return self.loop.carry({-1: state, **dict(enumerate(f))})

    def _opening(self, carry: Tensor, first: int) -> Samples:
        """The rows that `warn_of_stride` takes, from the first two reads and one between them."""
        stride = self._schedule.stride
        inner, seed = math.floor(_INNER_READ * stride + 0.5), self._problem.call.stream("noise")
        reads = [
            self.loop.run(carry, seed=seed, replica=first, step=start, stride=stop - start)
            for start, stop in itertools.pairwise((0, 0, inner, stride, 2 * stride))
        ]
        f, (start, between, one, two) = (p.double() for p in self.loop.parts(torch.cat(reads))[:2])
        bends = start - 2 * one + two, between - start.lerp(one, inner / stride)
        g = torch.stack([start, one, *bends])
        return Samples(self._problem.pair(f[:1], g), f[:1], g, 1.0)

    def record(self, x: Tensor, first: int) -> list[Tensor]:
        """Run from the states `x`, and return the kept parts in the form that a formula takes."""
        return self.loop.parts(self._record(self._carry(x), first, False, None))

    def _record(
        self, carry: Tensor, first: int, watched: bool, on_reads: Callable[[int], None] | None
    ) -> Tensor:
        """At every read, or else at all the lags if it is `watched`, or else at both ends."""
        loop, (_, stride, reads) = self.loop, self._schedule
        lags = self._lags if watched else [0, reads]
        gaps = (b - a for a, b in itertools.pairwise(lags))
        runs = [(gap, len(list(same))) for gap, same in itertools.groupby(gaps)]
        seed = self._problem.call.stream("noise")
        with record_function("torchcv/stepping"):
            pieces, done = [loop.run(carry, stride=0)], 0
            for length, snapshots in [(1, reads)] if self._formula.keeps_series else runs:
                pieces.append(
                    loop.run(
                        carry,
                        seed=seed,
                        replica=first,
                        step=done * stride,
                        stride=stride,
                        reads=length,
                        snapshots=snapshots,
                        on_reads=on_reads,
                    )
                )
                done += length * snapshots
        self._escapes.add(loop, carry)
        return torch.cat(pieces)

    def final_samples(self, record: list[Tensor]) -> Samples:
        ends = record if self._formula.keeps_series else [part[:: len(part) - 1] for part in record]
        return self._formula.samples(ends, self._marks[-1:], self._device_marks[-1:])

    def run_chunk(
        self,
        replicas: range,
        total: int,
        watched: bool,
        on_reads: Callable[[int], None] | None = None,
    ) -> None:
        """Nothing here waits for the device."""
        problem, call = self._problem, self._problem.call
        x = problem.survey.ensemble.draw(
            Draws(call.stream("starts"), replicas, total), call.device, self._schedule.dt
        )
        carry, (final, history, decay, opening, correlation) = self._carry(x), self.tallies
        if watched:
            opening = opening.plus(self._opening(carry.clone(), replicas.start))
        rows = self._record(carry, replicas.start, watched, on_reads)
        if watched:
            keeps_series = self._formula.keeps_series
            f, g = self.loop.parts(rows)[:2]
            first, later = f[:1].double(), (g[self._device_lags] if keeps_series else g).double()
            correlation = correlation.plus(Samples(problem.pair(first, later), first, later, 1.0))
            # The last three snapshots, since an oscillating correlation may cross zero at one.
            spacing = math.ceil(self._schedule.reads / _SNAPSHOTS) if keeps_series else 1
            unasked = sum(lag >= self._asked for lag in self._lags) - 1
            last = g[1 : len(g) - unasked].flip(0)[: 3 * spacing : spacing].double()
            if problem.dynamics.geometry.drive:
                # What follows the drive never decays, and the replica next in phase has it too.
                order = turns_of(problem.dynamics.geometry, x).argsort()
                first = first - first[:, order.roll(1)[order.argsort()]]
            decay = decay.plus(Samples(self._products(first, last), first, last, 1.0))
            rows = rows if keeps_series else torch.cat([rows[:1], rows[-len(self._marks) :]])
        record = self.loop.parts(rows)
        if watched:
            history = history.plus(self._formula.samples(record, self._marks, self._device_marks))
        final = final.plus(self.final_samples(record))
        self.tallies = _Tallies(final, history, decay, opening, correlation)

    def _run(self, replicas: int) -> None:
        call, (_, stride, reads), formula = self._problem.call, self._schedule, self._formula
        products = max(self._problem.widths[2], self._product_count)
        own = call.team.share(range(replicas))
        watched = (
            len(own)
            if call.team.broadcast(call.report.logs)
            else max(0, min(_WATCHED, _WATCHED_PRODUCTS // products) - own.start)
        )
        with phase(formula.name, len(own) * reads * stride) as bar:
            for part, is_watched in ((own[:watched], True), (own[watched:], False)):
                rows = 4 * reads if formula.keeps_series else len(self._lags) if is_watched else 2
                size = chunk_size(
                    self.loop,
                    rows * (sum(formula.widths) + 2 * products),
                    self.loop.seconds(stride) * reads,
                )
                for chunk in chunks(part, size):
                    self.run_chunk(chunk, replicas, is_watched, advancing(bar, len(chunk) * stride))
                    if (
                        call.device.type == "cpu"
                        and call.team.size == 1
                        and self._escapes.counts[2]
                    ):
                        return

    def estimate(self, static: Static, replicas: int) -> Estimate:
        problem, call, schedule = self._problem, self._problem.call, self._schedule
        static.centre_residuals()
        call.report.follow(lambda: so_far(problem, static, self.tallies.final, 0))
        with keeping_finished(call, lambda: self.tallies.final.count):
            self._run(replicas)
        call.tell_of_fallback(self.loop)
        Escapes.require_none(call.team.total(self._escapes.counts), schedule.dt, call.warn)
        tallies = _Tallies(*(tally.pooled(call.team) for tally in self.tallies))
        dynamic = Moments(*(moment[0] for moment in tallies.final.moments().on_host()))
        require_finite(dynamic)
        if not call.notices.interrupted:
            with keeping_finished(call, lambda: tallies.final.count):
                self._sharpen(static, dynamic, replicas)
        curves = (
            torch.cat([curve[:-1], end[None]])
            for curve, end in zip(tallies.history.moments().on_host(), dynamic, strict=True)
        )
        self._warn(tallies, dynamic, static)
        weight = self._weight if isinstance(self._weight, str | None) else "custom"
        settings = {
            "estimator": self._formula.name,
            "weight": weight,
            "scheme": problem.scheme.name,
            "dt": schedule.dt,
            "stride": schedule.stride,
        }
        return make_estimate(
            problem,
            static,
            dynamic,
            time=schedule.reads * schedule.interval,
            replicas=tallies.final.count,
            settings={**settings, "backend": self.loop.backend},
            times=self._device_marks.flatten() * schedule.interval,
            curves=Moments(*curves),
            evidence=Evidence(
                self._curve(self._device_lags, tallies.correlation),
                self._curve(self._device_marks, tallies.history),
                measured_errors(static, dynamic),
            ),
        )

    def _curve(self, reads: Tensor, tally: Tally) -> Curve:
        mean, _, stderr = tally.moments()
        return Curve(reads.flatten().double() * self._schedule.interval, mean, stderr)

    def _sharpen(self, static: Static, dynamic: Moments, replicas: int) -> None:
        """The static term may take as long as the trajectories did, by a model and not the clock."""
        seconds = max(
            _LEAST_STATIC_SECONDS,
            self.loop.seconds(self._schedule.stride) * self._schedule.reads * replicas,
        )
        most_points = _SAMPLES_PER_REPLICA * replicas if static.rule.name == "samples" else math.inf
        static.sharpen(
            _STATIC_SHARE * dynamic.stderr.max().expand_as(dynamic.mean),
            lambda: min(
                seconds / static.modelled_seconds, most_points / static.rule.size(static.level)
            ),
        )

    def _warn(self, tallies: _Tallies, dynamic: Moments, static: Static) -> None:
        problem, schedule, value = self._problem, self._schedule, dynamic.mean + static.value
        last, opening = (tally.moments().on_host() for tally in (tallies.decay, tallies.opening))
        warn_of_time(problem, self._asked * schedule.interval, last, tallies.decay.count, value)
        if not warn_of_step(problem, schedule.dt, dynamic.mean, value):
            reach = value.abs() + dynamic.stderr
            warn_of_stride(problem, schedule.interval, opening, tallies.opening.count, reach)


def run_fixed(
    problem: Problem, schedule: Schedule, replicas: int, weight: str | Weight | None, rule: str
) -> Estimate:
    require_stable(problem.structure, problem.scheme, schedule.dt)
    static = Static.of(problem, problem.survey.rule(arguments.choice("static", rule, RULES)))
    return FixedRun(problem, schedule, weight).estimate(static, replicas)
