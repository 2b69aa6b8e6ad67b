"""The correlation times of the dynamics, measured by a pilot run."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from .._estimators.problem import Problem
from .._foundation.functions import Function
from .._foundation.sizes import numbers_at_once
from .._sampling.convergence import slow_features
from .._sampling.moves import Draws
from .._schemes.stability import Escapes
from .._schemes.stepping import occasional_starter, time_loop
from .._structure.free_directions import idle_directions
from .._structure.interactions import is_symmetry, shuffled
from .._structure.scales import FEW
from ..kernels import beat, phase, sent
from .decisions.decay import SNAPSHOTS, pilot_size, read_decay


class CorrelationTimes(NamedTuple):
    """The slowest decay `time` of anything, and the `own_time` of f and g."""

    time: float
    own_time: float
    decayed: bool
    # The longest lag that was looked at.
    followed: float
    # On the clock, for one step of one trajectory; only used to keep within a deadline.
    step_seconds: float


def _correlations(pieces: Iterable[Tensor]) -> Tensor:
    """The size of each function's autocorrelation at each lag, from pieces (time, replicas, functions)."""
    origin, replicas = None, 0
    power = total = torch.zeros(())
    for series in pieces:
        origin = series[:1, :1] if origin is None else origin
        spectra = torch.fft.rfft((series - origin).permute(2, 1, 0), 2 * SNAPSHOTS)
        power = power + torch.view_as_real(spectra).square().sum(-1).sum(1)
        total, replicas = total + spectra.sum(1), replicas + series.shape[1]
        beat()
    # The mean is known only now, and is taken out of the spectra.
    offset = total[:, :1] / SNAPSHOTS * torch.fft.rfft(power.new_ones(SNAPSHOTS), 2 * SNAPSHOTS)
    power = power + (offset.conj() * (offset - 2 * total)).real / replicas
    pairs = SNAPSHOTS - torch.arange(SNAPSHOTS // 2, device=power.device)
    covariance = torch.fft.irfft(power)[:, : SNAPSHOTS // 2] / pairs
    return (covariance / covariance[:, :1]).nan_to_num(0).abs()


def correlation_times(
    problem: Problem, controls: list[Function], dt: float, seconds: float, on_host: bool
) -> CorrelationTimes:
    """Watches the coordinates as well as f and g.

    A slow mode that f barely touches can still carry most of its integral, and a control's
    residual may touch modes that f does not. Left out are directions on which nothing depends, not
    the user's `controls` either. With `on_host`, only the steps are taken there.
    """
    call, dynamics, structure = problem.call, problem.dynamics, problem.structure
    if not (controls or problem.uses_increments or problem.natural_size.any()):
        # A constant is correlated with nothing.
        return CorrelationTimes(dt, dt, True, dt, time_loop(problem.scheme, dt, call).seconds(1))
    device, call = call.device, call.on_host() if on_host else call
    loop = time_loop(problem.scheme, dt, call, matched=True)
    start = occasional_starter(problem.scheme, call, loop.backend)
    width = max(dynamics.size, *problem.widths[:2])
    count, reads = pilot_size(width, loop.program is not None)
    together = max(1, numbers_at_once(device) // (SNAPSHOTS * width))
    sources = list(
        dict.fromkeys(side.source.function for side in (problem.forward, problem.adjoint))
    )
    idle = idle_directions(structure, *sources, *controls)

    # Nor need like particles pass each other, if the result does not depend on which is which.
    order, alike = shuffled(structure.alike, dynamics.dim), structure.alike
    if alike and not is_symmetry(
        structure, order, [*problem.exchanged, *controls], structure.states[:FEW]
    ):
        alike = []

    def watched(states: Tensor) -> Tensor:
        flat = sent(states.double().flatten(0, 1), device)
        coordinates = slow_features(structure, flat, idle, alike)
        values = torch.cat([coordinates, *(source(flat) for source in sources)], 1)
        return values.unflatten(0, states.shape[:2])

    x = problem.survey.ensemble.draw(
        Draws.all(call.stream("memory"), count),
        call.device,
        rounds=int(problem.survey.ensemble.is_exact),
    )
    carry, steps, began = loop.carry(start(x.to(call.dtype))), 0, call.working_seconds
    while True:
        clock = call.working_seconds
        with record_function("torchcv/stepping"), phase("measuring correlation times"):
            record = loop.run(
                carry,
                seed=call.stream("memory", "noise"),
                step=steps,
                reads=reads,
                snapshots=SNAPSHOTS,
            )
        states = loop.parts(record)[0][..., : dynamics.size]
        escapes = Escapes(structure, loop.like)
        escapes.add(loop, carry)
        Escapes.require_none(escapes.counts, dt)
        taken, steps = call.working_seconds - clock, steps + reads * SNAPSHOTS
        with phase("measuring correlation times"):
            sizes = _correlations(map(watched, states.split(together, 1)))
        envelope, own = torch.stack(
            [sizes.amax(0), sizes[-sum(source.size for source in sources) :].amax(0)]
        ).tolist()
        decay = read_decay(envelope, count)
        late = call.working_seconds - began + decay.growth * taken > seconds
        times = CorrelationTimes(
            decay.time * reads * dt,
            read_decay(own, count).time * reads * dt,
            decay.complete,
            len(envelope) * reads * dt,
            taken / (reads * SNAPSHOTS * count),
        )
        if (cells := problem.survey.finite_volume) and len(cells.slow.times):
            # The grid speaks for the slow modes, which a pilot would have to outlast.
            times = times._replace(
                time=cells.slow.fast_time, own_time=cells.slow.fast_time, decayed=True
            )
        times, late = call.team.broadcast((times, late))
        if times.decayed or late:
            return times
        reads *= decay.growth
