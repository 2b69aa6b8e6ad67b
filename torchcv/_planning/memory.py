"""How long the dynamics remembers, measured by a pilot run."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from .._estimators.problem import Problem
from .._sampling.scales import slow_features
from .._sampling.stability import Escapes
from .._schemes.stepping import occasional_starter, time_loop
from ..kernels import phase, sent, sent_like
from .decisions.decay import SNAPSHOTS, pilot_size, read_decay

# Beyond so many coordinates, looking for idle ones takes longer than the pilot.
_MOST_INSPECTED = 32
# No harmonic of a period repeats after this share of it, and a few states show any dependence.
_ODD_SHARE, _TRIED_STATES = 0.37, 8


class Memory(NamedTuple):
    time: float
    decayed: bool
    # The longest lag that was looked at.
    followed: float
    # On the clock, for one step of one trajectory; only used to keep within a deadline.
    step_seconds: float


def _idle_coordinates(problem: Problem) -> Tensor:
    """Periodic coordinates on which nothing depends may mix as slowly as they like."""
    dynamics, x = problem.dynamics, problem.law.probes[:_TRIED_STATES]
    idle = torch.zeros(dynamics.size, dtype=torch.bool)
    if dynamics.size > _MOST_INSPECTED:
        return idle

    def everything(y: Tensor) -> Tensor:
        noise = dynamics.noise(y).expand(len(y), -1, -1).flatten(1)
        return torch.cat(
            [
                dynamics.drift(y),
                noise,
                problem.forward.source.call(y),
                problem.adjoint.source.call(y),
            ],
            1,
        )

    here = everything(x)
    for axis, period in enumerate(dynamics.geometry.periods):
        if period:
            idle[axis] = torch.equal(
                here, everything(x + _ODD_SHARE * period * torch.eye(dynamics.size)[axis].to(x))
            )
    return idle


def _envelope(series: Tensor) -> Tensor:
    """The largest autocorrelation of any probe at each lag, from (time, K, probes)."""
    series = series - series[:1, :1]
    series = (series - series.mean((0, 1))).permute(2, 1, 0)
    count = series.shape[-1]
    power = torch.view_as_real(torch.fft.rfft(series, 2 * count)).square().sum(-1).mean(1)
    covariance = torch.fft.irfft(power)[:, : count // 2] / (
        count - torch.arange(count // 2, device=series.device)
    )
    return (covariance / covariance[:, :1]).nan_to_num(0).abs().amax(0)


def measure_memory(problem: Problem, dt: float, seconds: float, on_host: bool = False) -> Memory:
    """Watches the coordinates as well as f and g.

    A slow mode that f barely touches can still carry most of its integral, and a control's
    residual may touch modes that f does not. With `on_host`, only the steps are taken there.
    """
    call, dynamics, law, scales = problem.call, problem.dynamics, problem.law, problem.law.scales
    device, call = call.device, call.on_host() if on_host else call
    loop = time_loop(problem.scheme, dt, call)
    start = occasional_starter(problem.scheme, call, loop)
    count, reads = pilot_size(dynamics.size, loop.program is not None)
    active = sent((~_idle_coordinates(problem)).repeat(2).nonzero()[:, 0], device)
    x = law.draw(call.stream("memory"), range(count), count, call.device)
    carry, steps, began = loop.carry(start(x.to(call.dtype))), 0, call.working_seconds
    while True:
        clock = call.working_seconds
        with record_function("torchcv/stepping"), phase("measuring the memory"):
            record = loop.run(
                carry,
                seed=call.stream("memory", "noise"),
                step=steps,
                reads=reads,
                snapshots=SNAPSHOTS,
            )
        states = loop.parts(record)[0][..., : dynamics.size].double()
        escapes = Escapes(law, states)
        escapes.add(states[-1])
        Escapes.require_none(escapes.counts, dt)
        taken, steps = call.working_seconds - clock, steps + reads * SNAPSHOTS
        flat = sent(states.flatten(0, 1), device)
        coordinates = slow_features(
            flat,
            sent_like(scales.centre, flat),
            sent_like(scales.spread, flat),
            dynamics.geometry.periods,
        )
        sources = {
            id(side.source): side.source for side in (problem.forward, problem.adjoint)
        }.values()
        probes = torch.cat([coordinates[:, active], *(source.call(flat) for source in sources)], 1)
        envelope = _envelope(probes.unflatten(0, (SNAPSHOTS, count)))
        decay = read_decay(envelope.tolist(), count)
        late = call.working_seconds - began + decay.growth * taken > seconds
        memory = Memory(
            decay.time * reads * dt,
            decay.complete,
            len(envelope) * reads * dt,
            taken / (reads * SNAPSHOTS * count),
        )
        memory, late = call.team.agree((memory, late))
        if memory.decayed or late:
            return memory
        reads *= decay.growth
