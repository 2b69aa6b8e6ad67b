"""The coefficients of the homogenized equation: Fᵢ = Σⱼ ρ(fⱼ, ∂fᵢ/∂xⱼ) and A⁰ = ρ(f, f)."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._call import Call, Options, calling
from .._controls.control import Control, require_size, trained_size
from .._estimators.fixed_run import run_fixed
from .._estimators.problem import Problem
from .._estimators.schedule import Schedule
from .._estimators.weights import Weight
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entries import products, shape_of
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._planning.deferred import with_gradient
from .._planning.goal import Goal
from .._planning.solving import ControlChoice, solve
from .._results.combining import stacked
from .._results.printing import as_html
from .._results.result import Estimate
from .._systems.fast_slow import FastSlow, TwoScales, joined, two_scales_of
from .._systems.survey import Survey
from ..kernels import jet


class Homogenized(NamedTuple):
    """dX = F dt + A dW with AAᵀ = A⁰ + A⁰ᵀ: `drift` is F(x) and `diffusion` is A⁰(x)."""

    drift: Estimate
    diffusion: Estimate

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        return f"drift\n{self.drift:{spec}}\ndiffusion\n{self.diffusion:{spec}}"

    def _repr_html_(self) -> str:
        return as_html(self.drift, "drift") + as_html(self.diffusion, "diffusion")


def with_slopes(function: Function, slow_dim: int) -> Function:
    """From a function h of (x, y) to h followed by ∂h/∂x₁, ∂h/∂x₂, …"""

    def extended(z: Tensor) -> Tensor:
        axes = torch.eye(slow_dim, z.shape[1], dtype=z.dtype, device=z.device)
        value, slopes, _ = jet(lambda w: function(w).reshape(len(w), -1), z, axes)
        return torch.cat([value, slopes.flatten(1)], 1)

    return extended


@dataclass(frozen=True)
class BothCoefficients:
    """The pairing that gives F, and then these `entries` of A⁰."""

    entries: str = "all"

    def __call__(self, f: Tensor, extended: Tensor) -> Tensor:
        size = f.shape[-1]
        drift = (f[..., :, None] * extended[..., size:].unflatten(-1, (size, size))).sum(-2)
        return torch.cat([drift, products(self.entries, f, extended[..., :size])], -1)


def _at(function: Function, x: Tensor) -> Function:
    return lambda y: function(joined(x, y.reshape(-1, y.shape[-1])))


@dataclass(frozen=True)
class _AtOnePoint(Problem):
    """Takes a control for all x, on (x, y), or one that was trained here for this x, on y."""

    x: Tensor = field(default_factory=lambda: torch.empty(0))

    def sides_of(self, control: Control) -> tuple[Function | None, Function | None]:
        size = len(self.x)
        if trained_size(control) == self.dynamics.size:
            return super().sides_of(control)
        require_size(control, size + self.dynamics.size)
        psi = None if control.psi is None else _at(with_slopes(control.psi, size), self.x)
        return psi, None if control.psi_adjoint is None else _at(control.psi_adjoint, self.x)

    def magnitude(self, value: Tensor) -> Tensor:
        size, spreads = len(self.x), self.forward.source.spread
        drift, diffusion = value[:size].abs().max(), value[size:].abs().max()
        # F often vanishes by symmetry, so its tolerance has a floor from its natural size.
        natural = diffusion * float((spreads[size:].max() / spreads[:size].max()).nan_to_num(0, 0))
        return torch.cat(
            [drift.maximum(natural / 20).expand(size), diffusion.expand_as(value[size:])]
        )


def problem_at(
    scales: TwoScales,
    x: Tensor,
    survey: Survey,
    call: Call,
    entries: str = "all",
    scheme: str | None = None,
) -> Problem:
    """F and A⁰ at the slow state `x`."""
    size = scales.slow_dim
    f, g = _at(scales.slow_drift, x), _at(with_slopes(scales.slow_drift, size), x)
    plain = Problem.of(survey, f, g, call, scheme=scheme)
    shape = (size + math.prod(shape_of(entries, (size,), (size,))),)
    return _AtOnePoint(
        plain.forward, plain.adjoint, plain.scheme, shape, BothCoefficients(entries), x=x
    )


@entry_point
@with_shared_arguments
def homogenize(
    system: FastSlow,
    x: Any,
    *,
    rtol: float = 1e-3,
    atol: float = 0,
    max_seconds: float | None = None,
    control: ControlChoice = None,
    entries: str = "all",
    time: float | None = None,
    dt: float | None = None,
    replicas: int | None = None,
    weight: str | Weight | None = None,
    variate: str | None = None,
    scheme: str | None = None,
    **options: Unpack[Options],
) -> Homogenized:
    """F(x) and A⁰(x) of the limit dX = F dt + A dW with AAᵀ = A⁰ + A⁰ᵀ, each to a tolerance.

    Without a `control`, networks are trained for each x where that pays. A control from
    `train(system)` serves all x, and its x-gradient serves ∂ₓf. `max_seconds` is for the whole batch.
    With `time`, `dt` and `replicas`, it runs `green_kubo` with those settings instead.

    Args:
        system: a `FastSlow`.
        x: one slow state or a batch of them, (..., slow_dim).
        entries: those of A⁰ that are wanted: "all", its "diagonal" or its "mean-diagonal".
        weight: with fixed settings, runs `half_einstein` with this weight.

    Returns:
        A named pair of `Estimate`s: `drift` is F, (..., slow_dim), and `diffusion` is A⁰,
        (..., slow_dim, slow_dim).

    Example:
        >>> import torchcv as cv
        >>> fast = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> system = cv.FastSlow(lambda x, y: x * y, fast, slow_dim=1)
        >>> drift, diffusion = cv.homogenize(system, [2.0], rtol=0.02, seed=0)
        >>> print(f"{drift.value[0]:.0f} {diffusion.value[0, 0]:.0f}")
        2 4
    """
    scales = two_scales_of(system)
    wanted, schedule = Goal.of(rtol, atol, max_seconds), None
    if time is not None and dt is not None and replicas is not None:
        schedule = Schedule.of(time, dt, 1)
        replicas = arguments.whole("replicas", replicas, least=2)
    elif any(setting is not None for setting in (time, dt, replicas, weight, variate, scheme)):
        raise ValueError(
            "fixed settings need time, dt and replicas together, found only some of them"
        )
    size, results = system.slow_dim, []
    shape = shape_of(entries, (size,), (size,))
    # Fixed settings take the time that they take, unless the user says otherwise.
    timed = schedule is None or max_seconds is not None
    with (
        calling(options, "exact" if schedule is None else None) as call,
        wanted.deadline(call) if timed else contextlib.nullcontext(),
    ):
        with torch.set_grad_enabled(call.wants_gradient):
            x = arguments.real_tensor("x", x)
            x = arguments.states("x", x[None] if size == 1 and not x.ndim else x, size)
            points = [
                point.to(call.device, torch.float64, copy=True) for point in x.reshape(-1, size)
            ]
        if not points:
            raise ValueError(f"x must hold at least one point, found shape {tuple(x.shape)}")
        scales.require_centred(x.reshape(-1, size))
        for number, point in enumerate(points):
            share = (wanted.seconds - call.seconds) / (len(points) - number)
            call.report.part(number, len(points))
            pose = partial(problem_at, scales, point, entries=entries, scheme=scheme)
            part = call.part(number)
            if schedule is not None and replicas is not None:
                problem = pose(scales.fast.survey_for(part), part).with_control(
                    None if control is False else control, variate
                )
                result = run_fixed(problem, schedule, replicas, weight, "auto")
                results.append(with_gradient(result, problem))
            else:
                goal = wanted._replace(seconds=max(share, 1e-3))
                results.append(solve(scales.fast, pose, part, goal, control))
            if call.notices.interrupted and number + 1 < len(points):
                raise KeyboardInterrupt
        with torch.set_grad_enabled(call.wants_gradient):
            both = stacked(results, x.shape[:-1])
            matrix = size + torch.arange(math.prod(shape), device=call.device).view(shape)
            found = Homogenized(both[..., :size], both[..., matrix])
        for name, result in found._asdict().items():
            call.report.picture(name, result)
        return found
