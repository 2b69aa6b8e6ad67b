"""A short run that looks at a control's residuals, where a bound says that they add next to nothing.

Its kernel takes plain steps, and so is the same for any control.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from .._estimators.problem import Problem
from .._estimators.settings import Settings
from .._estimators.tally import Moments
from .._results.evidence import Curve
from .._sampling.moves import Draws
from .._schemes.stability import Escapes
from .._schemes.stepping import starter, time_loop
from ..kernels import phase, sent


class ResidualCheck(NamedTuple):
    """On the host: the residuals' mean squares, their correlation, and its running integral."""

    powers: Tensor
    correlation: Curve
    integral: Moments
    backend: str

    @classmethod
    def of(cls, problem: Problem, settings: Settings, replicas: int) -> ResidualCheck:
        """Each path is two windows long, and has a whole number of steps between reads."""
        call, dt, lags = problem.call, settings.dt, math.ceil(settings.window / settings.interval)
        loop = time_loop(problem.scheme, dt, call, matched=True)
        x = problem.survey.ensemble.draw(Draws.all(call.stream("check"), replicas), call.device)
        with phase("estimating"):
            carry = loop.carry(starter(problem.scheme, call, "torch")(x.to(call.dtype)))
            reads, seed = round(settings.interval / dt), call.stream("check", "noise")
            record = loop.run(carry, seed=seed, reads=reads, snapshots=2 * lags)
            escapes = Escapes(problem.structure, loop.like)
            escapes.add(loop, carry)
            Escapes.require_none(escapes.counts, dt)
            x = loop.parts(record)[0][..., : problem.dynamics.size].flatten(0, 1).double()
            both = problem.residuals(x).cpu()
        both = call.team.broadcast((both - both.mean(0)).unflatten(0, (2 * lags, replicas)))
        f, g = rfft(both, 4 * lags, 0).split(list(problem.widths[:2]), -1)
        pair, time = problem.pair, settings.interval * torch.arange(lags + 1, dtype=both.dtype)
        real = pair(f.real, g.real) + pair(f.imag, g.imag)
        products = torch.complex(real, pair(f.real, g.imag) - pair(f.imag, g.real))
        origins = 2 * lags - torch.arange(lags + 1)
        each = irfft(products, dim=0)[: lags + 1] / origins[:, None, None]
        running = settings.interval * (each.cumsum(0) - (each[0] + each) / 2)
        mean, _, stderr = _moments(each)
        correlation = Curve(*(sent(part, call.device) for part in (time, mean, stderr)))
        return cls(both.square().mean((0, 1)), correlation, _moments(running), loop.backend)


def _moments(each: Tensor) -> Moments:
    """Over the replicas, which are the second axis."""
    variance = each.var(1)
    return Moments(each.mean(1), variance, (variance / each.shape[1]).sqrt())
