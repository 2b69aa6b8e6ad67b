"""The heterogeneous multiscale method: the homogenized equation with estimated coefficients."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._call import Call, Options, calling
from .._controls.control import Control, require_control, require_size
from .._estimators.fixed_run import FixedRun
from .._estimators.problem import Problem
from .._estimators.schedule import Schedule
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._planning.correlation_time import correlation_times
from .._planning.goal import DEFAULT_SECONDS
from .._sampling.moves import Draws, double
from .._schemes.stability import blow_up, require_stable
from .._systems.fast_slow import FastSlow, TwoScales, joined, two_scales_of
from .._systems.model import FrozenModel
from .._systems.survey import Survey
from ..kernels import Map, Noise, phase
from .coefficients import BothCoefficients, problem_at, with_slopes

# About so many fast states go into one launch.
_LANES = 2**15
# As shares of the fastest time: the default fast step, and the time between two reads.
_FAST_STEP, _READ_SPACING = 0.01, 0.1
# The window in decay times, which leaves out about e⁻⁶ of an integral.
_WINDOW = 6


def _box_around(start: Tensor, scales: TwoScales) -> tuple[Tensor, Tensor]:
    """Where the drift is checked: a unit beyond the starts, or less if it is not finite there."""
    low = start.amin(0)
    high = start.amax(0)
    y = scales.fast.survey().structure.states[:16]
    margin = 1.0

    def is_inside(x: Tensor) -> bool:
        return bool(scales.slow_drift(joined(x, y)).isfinite().all())

    while margin and not (is_inside(low - 2 * margin) and is_inside(high + 2 * margin)):
        margin /= 2
    return low - margin, high + margin


def _joint_problem(
    scales: TwoScales, start: Tensor, control: Control | None, call: Call
) -> Problem:
    size, drift = scales.slow_dim, scales.slow_drift
    joint = scales.joint or FrozenModel(scales.fast, _box_around(start.cpu(), scales))
    problem = Problem.of(joint.survey_for(call), drift, with_slopes(drift, size), call)
    problem = replace(problem, shape=(size + size * size,), pair=BothCoefficients())
    if control is not None:
        require_size(control, joint.dynamics.size)
        psi = None if control.psi is None else with_slopes(control.psi, size)
        problem = problem.with_control(Control(psi, control.psi_adjoint))
    return problem


class _Coefficients:
    """F and A⁰ at many x in one launch: x rides along in each fast trajectory's state."""

    def __init__(self, problem: Problem, fast: Survey, schedule: Schedule) -> None:
        self._problem, self._survey, self._call, self._dt = problem, fast, problem.call, schedule.dt
        self._run, self._replicas_used = FixedRun(problem, schedule, None), 0

    @cached_property
    def _static(self) -> Map:
        problem = self._problem
        terms = lambda z: [problem.static_terms(z)[1].product(problem.pair)]
        return Map(terms, problem.dynamics.size, double(problem.call.device))

    def __call__(self, x: Tensor, replicas: int) -> Tensor:
        call, first, count = self._call, self._replicas_used, len(x) * replicas
        self._replicas_used += count
        y = self._survey.ensemble.draw(
            Draws.all(call.stream("starts", first), count), call.device, self._dt
        )
        record = self._run.record(torch.cat([x.repeat_interleave(replicas, 0), y], 1), first)
        dynamic = self._run.final_samples(record).values[0].unflatten(0, (len(x), replicas)).mean(1)
        pieces = self._survey.rule().points(call.stream("static", first), 0, call.device)
        y, weights = map(torch.cat, zip(*pieces, strict=True))
        parts = x.split(1 + _LANES // len(y))
        return dynamic + torch.cat([self._static_term(part, y, weights) for part in parts])

    def _static_term(self, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        terms = self._static(torch.cat([x.repeat_interleave(len(y), 0), y.repeat(len(x), 1)], 1))[0]
        return (weights / weights.sum()) @ terms.unflatten(0, (len(x), len(y)))


@entry_point
@with_shared_arguments
def simulate_homogenized(
    system: FastSlow,
    x: Any,
    *,
    time: float,
    dt: float,
    control: Control | None = None,
    replicas: int = 64,
    fast_dt: float | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """Paths of the homogenized equation dX = F dt + A dW, by Euler–Maruyama.

    At every step, each path estimates F and A⁰ where it is, by Green–Kubo. The noise in those
    estimates averages out along a path.

    Args:
        system: a `FastSlow`.
        x: the starts, (..., slow_dim).
        time: the length of the paths, which is rounded to whole steps.
        dt: their time step.
        control: one for all x, from `train(system)`.
        replicas: the fast trajectories behind each estimate.
        fast_dt: their time step; by default 1% of their fastest time.

    Returns:
        A tensor of shape (steps + 1, ..., slow_dim), with no gradient.

    Example:
        >>> import torchcv as cv
        >>> fast = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> system = cv.FastSlow(lambda x, y: x * y, fast, slow_dim=1)
        >>> cv.simulate_homogenized(system, [[1.0], [2.0]], time=0.2, dt=0.1, seed=0).shape
        torch.Size([3, 2, 1])
    """
    scales = two_scales_of(system)
    require_control(control)
    slow, size = Schedule.of(time, dt, 1), system.slow_dim
    replicas = arguments.whole("replicas", replicas)
    with calling(options, "exact") as call:
        start = arguments.states("x", x, size).detach()
        if not start.numel():
            raise ValueError(f"x must hold at least one start, found shape {tuple(start.shape)}")
        path = [start.reshape(-1, size).to(call.device, torch.float64)]
        scales.require_centred(path[0][:4])
        first = problem_at(scales, path[0][0], scales.fast.survey_for(call), call)
        call = first.call
        fast_dt = (
            _FAST_STEP / first.rates.fastest
            if fast_dt is None
            else arguments.positive("fast_dt", fast_dt)
        )
        require_stable(first.structure, first.scheme, fast_dt)
        times = correlation_times(first, [], fast_dt, DEFAULT_SECONDS / 10, on_host=False)
        if not times.decayed:
            call.warn(
                "the fast variables' correlations do not decay, so the coefficients are biased"
            )
        stride = max(1, round(_READ_SPACING / (first.rates.fastest * fast_dt)))
        joint = _joint_problem(scales, path[0], control, call)
        estimated = _Coefficients(
            joint, first.survey, Schedule.of(_WINDOW * times.time, fast_dt, stride)
        )
        with phase("homogenized paths", slow.reads) as bar:
            for step in range(slow.reads):
                now = path[-1]
                both = torch.cat(
                    [estimated(part, replicas) for part in now.split(1 + _LANES // replicas)]
                )
                if not both.isfinite().all():
                    raise blow_up(fast_dt if now.abs().max() < 1e10 else slow.dt)
                drift, half = both[:, :size], both[:, size:].unflatten(1, (size, size))
                # An estimate of a singular covariance can have slightly negative eigenvalues.
                variances, axes = torch.linalg.eigh(half + half.mT)
                root = (axes * variances.clamp_min(0).sqrt()[:, None]) @ axes.mT
                normals = first.survey.ensemble.move.noise(
                    Draws.all(call.stream("slow", step), len(now)), call.device, Noise(size)
                )
                path.append(
                    now + drift * slow.dt + (root * normals[:, None]).sum(-1) * slow.dt**0.5
                )
                bar.update()
        scales.require_centred(path[-1][:4])
        return torch.stack(path).reshape(-1, *start.shape).to(joint.call.dtype)
