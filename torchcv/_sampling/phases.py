"""The phase of a periodic drive never mixes. So it is spread by hand, and compared with itself."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.geometry import Geometry
from .._foundation.precision import LOOSE_ROUNDING, ROUNDING
from .._schemes.scheme import Scheme
from ..kernels import Loop, Noise, added_at, phase, sent_like

# Consecutive multiples of this fill a circle evenly, however many are taken.
_GOLDEN = (math.sqrt(5) - 1) / 2
# So many phases are shared by the walkers of a burn-in, and so many replicas of a pilot share one.
_PHASES, _TOGETHER = 16, 4


def _turns(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64) * _GOLDEN % 1


def _at(geometry: Geometry, x: Tensor, turns: Tensor) -> Tensor:
    assert geometry.drive is not None
    x, axis = x.clone(), geometry.drive.axis
    x[:, axis] = turns % 1 * geometry.periods[axis]
    return x


def turns_of(geometry: Geometry, x: Tensor) -> Tensor:
    """The share of its circle that each state's clock has reached."""
    assert geometry.drive is not None
    return x[..., geometry.drive.axis] / geometry.periods[geometry.drive.axis] % 1


def at_few_phases(geometry: Geometry, x: Tensor) -> Tensor:
    """For a burn-in. Any stretch of these states, and every other one, has them all."""
    if not geometry.drive:
        return x
    if geometry.hides_clock and x.shape[1] > geometry.dim:
        x = functional.pad(x[:, :-1], (0, 1), value=1)
    return _at(geometry, x, ((_turns(len(x)) * _PHASES).floor() + 0.5) / _PHASES)


def at_even_phases(geometry: Geometry, x: Tensor) -> Tensor:
    """Each moved a little, onto an even grid; and in an order of which any stretch is even too."""
    turns, order = turns_of(geometry, x).sort()
    grid = torch.arange(len(x), dtype=x.dtype) / len(x)
    return _at(geometry, x[order], grid + (turns - grid).mean())[_turns(len(x)).argsort().argsort()]


def in_step(geometry: Geometry, x: Tensor) -> Tensor:
    """Sorted by phase, and each moved a little, so that neighbours have the same."""
    if not geometry.drive:
        return x
    turns, order = turns_of(geometry, x).sort()
    middles = torch.arange(len(x), device=x.device) // _TOGETHER * _TOGETHER + _TOGETHER // 2
    return _at(geometry, x[order], turns[middles.clamp_max(len(x) - 1)])


def at_equal_phase(geometry: Geometry, first: Tensor, values: Tensor) -> Tensor:
    """`values` (time, replicas, n), less their means over the replicas whose `first` states are in step."""
    if not geometry.drive:
        return values
    groups = (turns_of(geometry, first) / ROUNDING).round().unique(return_inverse=True)[1]
    padded = functional.pad(values, (0, 1), value=1).transpose(0, 1)
    sums = added_at(torch.zeros_like(padded), 0, groups, padded)[groups].transpose(0, 1)
    rest = values - sums[..., :-1] / sums[..., -1:]
    # Of a function of the phase alone, only rounding is left.
    least = LOOSE_ROUNDING * values.std((0, 1)) + ROUNDING**2 * values.abs().amax((0, 1))
    return rest * (rest.std((0, 1)) > least)


def at_time_zero(scheme: Scheme, x: Tensor, dt: float, seed: int) -> Tensor:
    """States in float64, each run on to the end of its cycle."""
    drive, like = scheme.dynamics.geometry.drive, x[:0, 0]
    assert drive is not None
    step, length = scheme.stepper(dt, like), sent_like(dt, like)

    def advance(y: Tensor, left: Tensor, normals: Tensor) -> list[Tensor]:
        return [step(y, normals).where(left > length / 2, y), left - length]

    start, steps = scheme.with_carried(x), math.ceil(drive.cycle / dt)
    loop = Loop([start.shape[1], 1], like, advance=advance, noise=Noise(scheme.draws))
    carry = loop.carry([start, drive.cycle - x[:, drive.axis, None]])
    with phase("reaching time zero", steps) as progress:
        loop.run(carry, seed=seed, reads=steps, on_reads=progress.update)
    return scheme.dynamics.geometry.free.reduced(loop.parts(carry)[0][:, : x.shape[1]])
