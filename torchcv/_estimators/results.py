"""Puts the static and the dynamic part together."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._foundation.evidence import Curve, Evidence
from .._foundation.history import History
from .._foundation.result import Estimate, with_evidence, with_freedom
from .._sampling.rules import REPLICATES
from ..kernels import sent
from .gradient import with_gradient
from .problem import Problem
from .static import Static
from .tally import Moments, Tally

# Fewer replicas do not know their own error.
_LEAST_SHOWN = 16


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
    if tally.count < _LEAST_SHOWN:
        return None
    mean, _, stderr = (moment[row] for moment in tally.moments().on_host())
    return (mean + static.value).view(problem.shape), stderr.hypot(static.stderr).view(
        problem.shape
    )


def _completed(evidence: Evidence, static: Static, dynamic: Moments) -> Evidence:
    """With the static term's share in it."""
    if (integral := evidence.integral) is not None:
        value, stderr = sent(torch.stack([static.value, static.stderr]), integral.value.device)
        integral = Curve(integral.time, integral.value + value, integral.stderr.hypot(stderr))
    return replace(
        evidence,
        integral=integral,
        noises={"trajectories": dynamic.stderr, "static term": static.stderr},
        biases={**evidence.biases, "static term": static.bias},
    )


def make_estimate(
    problem: Problem,
    static: Static,
    dynamic: Moments,
    *,
    bias: Tensor,
    time: float,
    replicas: int,
    settings: dict[str, Any],
    times: Tensor,
    curves: Moments,
    evidence: Evidence,
) -> Estimate:
    """All but `times` and the evidence's curves are on the host; the result is on the call's device.

    `evidence` is for the dynamic part alone, with flat entries.
    """
    call = problem.call

    def shaped(entries: Tensor) -> Tensor:
        return sent(entries, call.device).reshape((*entries.shape[:-1], *problem.shape))

    stderr = dynamic.stderr.hypot(static.stderr)
    history = History(
        times,
        *map(
            shaped,
            (curves.mean + static.value, curves.stderr.hypot(static.stderr), curves.variance),
        ),
    )
    # Welch and Satterthwaite, for the entry whose error is the least well known.
    doubt = (static.stderr / stderr) ** 4 / (REPLICATES - 1) + (dynamic.stderr / stderr) ** 4 / (
        replicas - 1
    )
    with torch.enable_grad():
        value = shaped(
            with_gradient(sent((dynamic.mean + static.value).detach(), call.device), problem)
        )
    controlled = problem.variate is not None
    estimate = Estimate(
        value=value,
        stderr=shaped(stderr),
        bias=shaped(bias + static.bias),
        static=shaped(static.value),
        variance=shaped(dynamic.variance),
        converged=not call.doubts,
        time=time,
        replicas=replicas,
        settings={
            **settings,
            "variate": problem.variate,
            "static": static.rule.name if controlled else None,
            "derivatives": (call.derivatives or "finite-difference") if controlled else None,
            "dtype": str(call.dtype).removeprefix("torch."),
            "device": str(call.device),
            "seed": call.seed,
            "seconds": call.team.agree(call.seconds),
        },
        history=history,
        control=problem.control,
    )
    estimate = with_freedom(estimate, 1 / max(float(doubt.nan_to_num(0).max()), 1e-9))
    evidence = replace(_completed(evidence, static, dynamic), doubts=tuple(call.doubts))
    estimate = with_evidence(estimate, evidence.mapped(shaped))
    call.report.result(estimate)
    return estimate
