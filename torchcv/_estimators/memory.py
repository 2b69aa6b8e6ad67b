"""How long the dynamics remembers, measured by a pilot run."""

from __future__ import annotations

import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import record_function

from .._sampling.scales import slow_features
from .._systems.stability import Escapes
from .problem import Problem

_SNAPSHOTS = 96
# A correlation is followed until it falls below this, which takes 2.3 of its decay times.
_LEVEL, _DECAY_TIMES = 0.1, 2.3


class Memory(NamedTuple):
    time: float
    decayed: bool
    # On the clock, for one step of one trajectory; only used to keep within a deadline.
    step_seconds: float


def _idle_coordinates(problem: Problem) -> Tensor:
    """Periodic coordinates on which nothing depends may mix as slowly as they like."""
    system, x = problem.system, problem.law.probes[:8]
    idle = torch.zeros(system._size, dtype=torch.bool)
    if system._size > 32:
        return idle

    def everything(y: Tensor) -> Tensor:
        noise = system._noise(y).expand(len(y), -1, -1).flatten(1)
        return torch.cat(
            [
                system._drift(y),
                noise,
                problem.forward.source.call(y),
                problem.adjoint.source.call(y),
            ],
            1,
        )

    here = everything(x)
    for axis, period in enumerate(system._periods):
        if period:
            idle[axis] = torch.equal(
                here, everything(x + 0.37 * period * torch.eye(system._size)[axis].to(x))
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


def measure_memory(problem: Problem, dt: float, seconds: float) -> Memory:
    """Watches the coordinates as well as f and g.

    A slow mode that f barely touches can still carry most of its integral, and a control's
    residual may touch modes that f does not.
    """
    call, system, law, scales = problem.call, problem.system, problem.law, problem.law.scales
    loop = system._loop(dt, call)
    start = system._starter(call, loop.backend)
    count = (
        max(32, min(384, 2**13 // system._size))
        if loop.program
        else max(32, min(256, 2**12 // system._size))
    )
    active = (~_idle_coordinates(problem)).repeat(2).to(call.device)
    x = law.draw(call.stream("memory"), range(count), count, call.device)
    carry, reads, steps, began = (
        loop.carry(start(x.to(call.dtype))),
        4 if loop.program else 1,
        0,
        call.seconds,
    )
    while True:
        clock = time.perf_counter()
        with record_function("torchcv/stepping"):
            record = loop.run(
                carry,
                seed=call.stream("memory", "noise"),
                step=steps,
                reads=reads,
                snapshots=_SNAPSHOTS,
            )
        states = loop.parts(record)[0][..., : system._size].double()
        escapes = Escapes(law, states)
        escapes.add(states[-1])
        Escapes.require_none(escapes.counts, dt)
        taken, steps = time.perf_counter() - clock, steps + reads * _SNAPSHOTS
        flat = states.flatten(0, 1)
        coordinates = slow_features(
            flat, scales.centre.to(flat), scales.spread.to(flat), system._periods
        )
        sources = {
            id(side.source): side.source for side in (problem.forward, problem.adjoint)
        }.values()
        probes = torch.cat([coordinates[:, active], *(source.call(flat) for source in sources)], 1)
        envelope = _envelope(probes.unflatten(0, (_SNAPSHOTS, count)))
        # With few trajectories, the largest of many noisy correlations is never small.
        above = (envelope > max(_LEVEL, 1.7 / count**0.5)).nonzero()
        lags = int(above.max()) + 1 if len(above) else 1
        decayed = lags <= _SNAPSHOTS // 4
        growth = 4 if lags == len(envelope) else 2
        late = call.seconds - began + growth * taken > seconds
        memory = Memory(
            lags * reads * dt / _DECAY_TIMES, decayed, taken / (reads * _SNAPSHOTS * count)
        )
        memory, late = call.team.agree((memory, late))
        if memory.decayed or late:
            return memory
        reads *= growth
