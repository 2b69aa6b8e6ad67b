"""Puts the static and the dynamic part together."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._controls.control import Control
from .._quadrature.rules import REPLICATES
from .._results.evidence import Curve, ErrorTerm, Evidence, History, total_bias, total_noise
from .._results.record import MOST_FREEDOM
from .._results.result import Estimate, with_evidence, with_freedom
from ..kernels import sent
from .average import Average
from .mean import Mean
from .problem import Problem
from .settings import FEW_REPLICAS
from .static import Static
from .tally import Moments, Tally


def require_finite(dynamic: Moments) -> None:
    if not dynamic.stderr.isfinite().all():
        raise ValueError(
            "f, g or the control became NaN or infinite along a trajectory. Check that they are "
            "finite wherever it can go, or use a smaller dt"
        )


def so_far(
    problem: Problem, static: Static, tally: Tally, row: int
) -> tuple[Tensor, Tensor] | None:
    """The value and its standard error from this process's replicas, for the line of progress."""
    # Fewer replicas do not know their own error.
    if tally.count < FEW_REPLICAS // 2:
        return None
    mean, _, stderr = (moment[row] for moment in tally.moments().on_host())
    return (mean + static.value).view(problem.shape), stderr.hypot(static.stderr).view(
        problem.shape
    )


def measured_errors(static: Static, dynamic: Moments) -> tuple[ErrorTerm, ...]:
    """Those that any run knows."""
    return (
        ErrorTerm("trajectories", dynamic.stderr, is_noise=True),
        ErrorTerm("static term", static.stderr, is_noise=True),
        ErrorTerm("static term", static.bias),
    )


def _with_density_error(problem: Problem, value: Tensor, evidence: Evidence) -> Evidence:
    """The plan has left room for it in the tolerance."""
    if not problem.structure.mismatch.size:
        return evidence
    error, room = problem.density_error(value), evidence.tolerance
    errors = (*evidence.errors, ErrorTerm("density", error))
    return replace(evidence, errors=errors, tolerance=room if room is None else room + error)


def _with_static(integral: Curve, static: Static) -> Curve:
    value, stderr = sent(torch.stack([static.value, static.stderr]), integral.value.device)
    return Curve(integral.time, integral.value + value, integral.stderr.hypot(stderr))


def _shared_settings(problem: Problem, variate: str | None, mean: Mean | None) -> dict[str, Any]:
    call = problem.call
    return {
        "variate": variate,
        "static": mean and mean.rule.name,
        "derivatives": variate and (call.derivatives or "finite-difference"),
        "dtype": str(call.dtype).removeprefix("torch."),
        "device": str(call.device),
        "seed": call.seed,
        "seconds": call.team.broadcast(call.seconds),
    }


def control_settings(control: Control | None) -> dict[str, Any]:
    """What a result reports of a control that it may have trained."""
    hidden = getattr(getattr(control, "psi", None), "hidden", None)
    return {"hidden": hidden, "training_steps": len(control.losses) if control else None}


def _shaped(problem: Problem, entries: Tensor) -> Tensor:
    return sent(entries, problem.call.device).reshape((*entries.shape[:-1], *problem.shape))


def average_estimate(
    problem: Problem, average: Average, control: Control | None, evidence: Evidence
) -> Estimate:
    """Its `replicas` are the rule's points, and its `variance` is as if they were independent."""
    call, shaped, points = problem.call, partial(_shaped, problem), average.points
    evidence = _with_density_error(problem, average.value, evidence)
    shared = _shared_settings(problem, "forward" if control else None, average) | {
        "dtype": "float64"
    }
    estimate = Estimate(
        value=shaped(average.value),
        stderr=shaped(average.stderr),
        bias=shaped(total_bias(evidence.errors)),
        static=shaped(average.value),
        variance=shaped(average.stderr.square() * points),
        converged=not call.notices.warnings,
        time=0.0,
        replicas=points,
        settings={
            "estimator": "average",
            "backend": average.backend,
            **control_settings(control),
            **shared,
        },
        control=control,
    )
    evidence = replace(evidence, warnings=tuple(call.notices.warnings))
    estimate = with_evidence(with_freedom(estimate, REPLICATES - 1), evidence.mapped(shaped))
    call.report.result(estimate)
    return estimate


def make_estimate(
    problem: Problem,
    static: Static,
    dynamic: Moments,
    *,
    time: float,
    replicas: int,
    settings: dict[str, Any],
    times: Tensor,
    curves: Moments,
    evidence: Evidence,
) -> Estimate:
    """All but `times` and the evidence's curves are on the host; the result is on the call's device.

    The evidence has flat entries, and its curves are of the dynamic part alone.
    """
    call, shaped = problem.call, partial(_shaped, problem)
    evidence = _with_density_error(problem, dynamic.mean + static.value, evidence)
    stderr = total_noise(evidence.errors)
    history = History(
        times,
        *map(
            shaped,
            (curves.mean + static.value, curves.stderr.hypot(static.stderr), curves.variance),
        ),
    )
    # Welch and Satterthwaite, for the entry whose error is the least well known.
    inverse = (static.stderr / stderr) ** 4 / (REPLICATES - 1) + (dynamic.stderr / stderr) ** 4 / (
        replicas - 1
    )
    estimate = Estimate(
        value=shaped(dynamic.mean + static.value),
        stderr=shaped(stderr),
        bias=shaped(total_bias(evidence.errors)),
        static=shaped(static.value),
        variance=shaped(dynamic.variance),
        converged=not call.notices.warnings,
        time=time,
        replicas=replicas,
        settings={
            **settings,
            **_shared_settings(problem, problem.variate, static if problem.has_static else None),
        },
        history=history,
        control=problem.control,
    )
    estimate = with_freedom(estimate, 1 / max(float(inverse.nan_to_num(0).max()), 1 / MOST_FREEDOM))
    integral = evidence.integral and _with_static(evidence.integral, static)
    evidence = replace(evidence, integral=integral, warnings=tuple(call.notices.warnings))
    estimate = problem.presented(with_evidence(estimate, evidence.mapped(shaped)))
    call.report.result(estimate)
    return estimate
