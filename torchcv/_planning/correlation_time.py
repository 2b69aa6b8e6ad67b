"""The correlation times of the dynamics, measured by a pilot run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.profiler import record_function

from .._estimators.problem import Problem
from .._foundation.functions import Function, gradient
from .._foundation.sizes import numbers_at_once
from .._sampling.convergence import slow_features
from .._sampling.moves import Draws
from .._sampling.phases import at_equal_phase, in_step
from .._schemes.stability import Escapes
from .._schemes.stepping import occasional_starter, time_loop
from .._structure.basins import Basins
from .._structure.free_directions import idle_directions
from .._structure.interactions import is_symmetry, shuffled
from .._structure.scales import FEW
from .._structure.slow_modes import MODES, with_slow_modes
from ..kernels import added_at, beat, phase, sent
from .decisions.decay import (
    MODE_LAG,
    SNAPSHOTS,
    is_long,
    is_too_coarse,
    last_resort,
    pilot_size,
    read_decay,
    steps_for,
)

_LAGS = SNAPSHOTS // 2


class CorrelationTimes(NamedTuple):
    """The slowest decay `time` of anything, and the `own_time` of f and g."""

    time: float
    own_time: float
    decayed: bool
    # The longest lag that was looked at.
    followed: float
    # On the clock, for one step of one trajectory; only used to keep within a deadline.
    step_seconds: float
    # Whether the times are those within wells, which are left too seldom to wait for.
    within_wells: bool = False
    # For each of the slowest modes: its time, and its share in the correlation of f and g.
    modes: tuple[tuple[float, float], ...] = ()

    def with_jumps(self, problem: Problem) -> Problem:
        """Between the wells that these times do not speak for."""
        if not self.decayed or problem.survey.finite_volume:
            return problem
        jumps = problem.survey.well_jumps(None if self.within_wells else self.time)
        return replace(problem, jumps=jumps)

    def beyond(self, window: float) -> float:
        """What they add to the integral of a unit correlation after this lag."""
        return sum(share * time * math.exp(-window / time) for time, share in self.modes)


def _lagged_products(series: Tensor) -> Tensor:
    """(functions, lags), from (functions, time, replicas). One product sums over all replicas, where
    each would need a Fourier transform of its own."""
    products = functional.pad(series @ series.mT, (0, _LAGS))
    row = SNAPSHOTS + _LAGS
    return products.as_strided((len(series), SNAPSHOTS, _LAGS), (SNAPSHOTS * row, row + 1, 1)).sum(
        1
    )


def _correlations(pieces: Iterable[Tensor]) -> Tensor:
    """The size of each function's autocorrelation at each lag, from pieces (time, replicas, functions)."""
    origin, replicas = None, 0
    products = total = torch.zeros(())
    for series in pieces:
        origin = series[:1, :1] if origin is None else origin
        rows = (series - origin).permute(2, 0, 1).contiguous()
        parts = rows.split(max(1, numbers_at_once(rows.device) // SNAPSHOTS**2))
        products = products + torch.cat([_lagged_products(part) for part in parts])
        total, replicas = total + rows.sum(2), replicas + series.shape[1]
        beat()
    # The mean is known only now, and is taken out of the earlier and the later factors.
    mean = total.mean(1, keepdim=True) / replicas
    ends = (total + total.flip(1)).cumsum(1).flip(1)[:, :_LAGS]
    pairs = SNAPSHOTS - torch.arange(_LAGS, device=total.device)
    covariance = (products - mean * ends) / pairs + replicas * mean**2
    return (covariance / covariance[:, :1]).nan_to_num(0).abs()


class _Watch:
    """The coordinates, the density's slopes, f and g, and their slowest combinations.

    A slow mode that f barely touches can still carry most of its integral, and a control's
    residual may touch modes that f does not. Left out are directions on which nothing depends, not
    the user's `controls` either.
    """

    def __init__(self, problem: Problem, controls: list[Function]) -> None:
        structure, sides = problem.structure, (problem.forward, problem.adjoint)
        self._problem, self._alike = problem, structure.alike
        self._sources = list(dict.fromkeys(side.source.function for side in sides))
        self._idle = idle_directions(structure, *self._sources, *controls)
        # Nor need like particles pass each other, if the result does not depend on which is which.
        order, exchanged = shuffled(self._alike, problem.dynamics.dim), problem.exchanged + controls
        if self._alike and not is_symmetry(structure, order, exchanged, structure.states[:FEW]):
            self._alike = []

    def _values(self, states: Tensor, basins: Basins | None) -> Tensor:
        problem, dynamics = self._problem, self._problem.dynamics
        x = sent(states.double().flatten(0, 1), problem.call.device)
        columns = [slow_features(problem.structure, x, self._idle, self._alike)]
        if dynamics.has_density and not self._alike:
            # These show a narrow direction, also one that bends.
            columns.append(gradient(dynamics.log_density, x[:, : dynamics.dim]).nan_to_num(0, 0, 0))
        values = torch.cat([*columns, *(source(x) for source in self._sources)], 1)
        if basins:
            wells, padded = basins.nearest(x), torch.cat([values, torch.ones_like(x[:, :1])], 1)
            sums = added_at(padded.new_zeros(len(basins.masses), padded.shape[1]), 0, wells, padded)
            values = values - (sums[:, :-1] / sums[:, -1:])[wells]
        series = values.unflatten(0, states.shape[:2])
        series = at_equal_phase(dynamics.geometry, x[: states.shape[1]], series)
        return with_slow_modes(series, MODE_LAG)

    def _shares(self, series: Tensor) -> Tensor:
        """Of each slow mode in the correlation of f and g, for the entry where it is largest."""
        sizes = [source.size for source in self._sources]
        modes, sources = (
            functional.normalize((each - each.mean((0, 1))).flatten(0, 1), dim=0, eps=1e-300)
            for each in (series[..., :MODES], series[..., -sum(sizes) :])
        )
        largest = [each.amax(1) for each in (modes.T @ sources).nan_to_num(0).abs().split(sizes, 1)]
        return largest[0] * largest[-1]

    def rows(self, states: Tensor, basins: Basins | None = None) -> list[list[float]]:
        """Correlations by lag, perhaps only within wells, each followed by its share in f and g.

        The first two are the largest of all and of f and g, and the others those of the slow modes.
        """
        problem, shares = self._problem, list[Tensor]()
        numbers = SNAPSHOTS * states.shape[1] * max(problem.dynamics.size, *problem.widths[:2])
        count = min(math.ceil(numbers / numbers_at_once(problem.call.device)), states.shape[1])

        def pieces() -> Iterator[Tensor]:
            for x in states.tensor_split(count, 1):
                shares.append(self._shares(series := self._values(x, basins)))
                yield series

        with phase("measuring correlation times"):
            sizes = _correlations(pieces())
        own = sizes[-sum(source.size for source in self._sources) :]
        rows = torch.cat([torch.stack([sizes.amax(0), own.amax(0)]), sizes[:MODES]])
        return torch.cat(
            [rows, functional.pad(torch.stack(shares).mean(0), (2, 0))[:, None]], 1
        ).tolist()


def _solvable_wells(problem: Problem) -> Basins | None:
    """Those whose jumps need no trajectories. A diffusion round a circle is nothing but its jumps."""
    dynamics, survey = problem.dynamics, problem.survey
    if dynamics.has_momenta or (problem.has_squares and any(dynamics.geometry.periods)):
        return None
    return None if survey.finite_volume or survey.structure.reflection is None else survey.basins


def correlation_times(
    problem: Problem,
    controls: list[Function],
    dt: float,
    seconds: float,
    on_host: bool,
    expected: float = 0,
    meanwhile: Callable[[], None] = lambda: None,
) -> CorrelationTimes:
    """With `on_host`, only the steps are taken there. The time of a like system may be `expected`.

    `meanwhile` is called while its loop compiles.
    """
    call, dynamics, survey = problem.call, problem.dynamics, problem.survey
    if not (controls or problem.uses_increments or problem.natural_size.any()):
        # A constant is correlated with nothing.
        return CorrelationTimes(dt, dt, True, dt, time_loop(problem.scheme, dt, call).seconds(1))
    call, watch = call.on_host() if on_host else call, _Watch(problem, controls)
    loop = time_loop(problem.scheme, dt, call, matched=True)
    start = occasional_starter(problem.scheme, call, loop.backend)
    meanwhile()
    count, reads = pilot_size(max(dynamics.size, *problem.widths[:2]), loop.program is not None)
    first, reads = reads, steps_for(reads, expected / dt)
    draws = Draws.all(call.stream("memory"), count)
    x = survey.ensemble.draw(draws, call.device, rounds=int(survey.ensemble.is_exact))
    x = in_step(dynamics.geometry, x)
    carry, steps, began = loop.carry(start(x.to(call.dtype))), 0, call.working_seconds
    within: CorrelationTimes | None = None

    def read(states: Tensor, taken: float, basins: Basins | None) -> tuple[CorrelationTimes, int]:
        rows = watch.rows(states, basins)
        decay, own, *modes = (read_decay(row[:-1], count) for row in rows)
        spacing, cost = reads * dt, taken / (reads * SNAPSHOTS * count)
        times = decay.time * spacing, own.time * spacing, decay.complete, _LAGS * spacing
        slow = tuple((m.time * spacing, row[-1]) for m, row in zip(modes, rows[2:], strict=True))
        return CorrelationTimes(*times, cost, bool(basins), slow), decay.growth

    while True:
        clock, seed = call.working_seconds, call.stream("memory", "noise")
        with record_function("torchcv/stepping"), phase("measuring correlation times"):
            record = loop.run(carry, seed=seed, step=steps, reads=reads, snapshots=SNAPSHOTS)
        states = loop.parts(record)[0][..., : dynamics.size]
        escapes = Escapes(problem.structure, loop.like)
        escapes.add(loop, carry)
        Escapes.require_none(escapes.counts, dt)
        taken, steps = call.working_seconds - clock, steps + reads * SNAPSHOTS
        times, growth = read(states, taken, None)
        has_skipped = reads > first and steps == reads * SNAPSHOTS
        if has_skipped and call.team.broadcast(is_too_coarse(times.time / (reads * dt))):
            reads = first
            continue
        late = call.working_seconds - began + growth * taken > seconds
        if (cells := survey.finite_volume) and len(cells.slow.times):
            # The grid speaks for the slow modes, which a pilot would have to outlast.
            fast = cells.slow.fast_time
            times = times._replace(time=fast, own_time=fast, decayed=True, modes=())
        if not times.decayed and (basins := _solvable_wells(problem)):
            within = within if within and within.decayed else read(states, taken, basins)[0]
            if within.decayed and (late or is_long(growth * steps * count * loop.seconds(1))):
                jumps = survey.well_jumps(None)
                times = within if jumps and jumps.crossings.is_bound else times
        times, late = call.team.broadcast((times, late))
        if late and not times.decayed:
            spent = call.working_seconds - began
            fewer = call.team.broadcast(last_resort(count, growth * taken, spent, seconds))
            count, late, carry = fewer or count, not fewer, carry[:, : fewer or count].contiguous()
        if times.decayed or late:
            return times
        reads *= growth
