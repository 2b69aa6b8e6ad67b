"""What is read along a path, and the estimate that is made of it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._estimators.diffusion import EffectiveDiffusion
from .._foundation.functions import gradient
from ..kernels import Map
from .frozen_control import generator_change
from .question import Question
from .slopes import GROUPS


class Reads(NamedTuple):
    """A path is read every `stride` steps: so many times while a change of the law builds up, as
    time origins, and then to the end of the last origin's window. That ends gradually, over `fade`
    reads, where a periodic drive keeps a correlation from dying out."""

    stride: int
    burn_in: int
    origins: int
    window: int
    fade: int

    @property
    def total(self) -> int:
        return self.burn_in + self.origins + self.window

    @property
    def steps(self) -> int:
        return self.total * self.stride


class Estimated(NamedTuple):
    """For each replica: its value, the slopes of all values by what it read, (reads + 1, K, ·), and
    the part of its value that comes from each read on, which multiplies the scores before that."""

    values: Tensor
    by_reading: Tensor
    to_come: Tensor


def _centred(series: Tensor) -> Tensor:
    """Within each group of replicas, and at each time."""
    groups = series.unflatten(1, (GROUPS, -1))
    return (groups - groups.mean(2, keepdim=True)).flatten(1, 2)


def _delayed(series: Tensor, reads: int) -> Tensor:
    return torch.cat([torch.zeros_like(series[:reads]), series[: len(series) - reads]])


class Readings:
    """Residuals if there is a control; else the observables, or for a diffusion the positions."""

    def __init__(self, question: Question) -> None:
        problem, self._question = question.problem, question
        self.are_residuals = problem.variate is not None
        self._are_positions = question.is_diffusion and not self.are_residuals
        m, n, _ = problem.widths
        is_one = problem.forward.source is problem.adjoint.source or self._are_positions
        self._is_one = is_one and not self.are_residuals
        self.width = n + m * (not self._is_one)
        if self.are_residuals:
            both = lambda x: [problem.residuals(x)]
            self._residuals = Map(
                both, problem.dynamics.size, problem.call.like, problem.call.backend
            )

    def at(self, x: Tensor) -> Tensor:
        problem = self._question.problem
        if self.are_residuals:
            return self._residuals(x)[0]
        if self._are_positions:
            return problem.positions(x)
        right = problem.forward.source(x)
        return right if self._is_one else torch.cat([problem.adjoint.source(x), right], 1)

    def by_state(self, x: Tensor, weights: Tensor) -> Tensor:
        """Zero for residuals. They go with the strongest feedback, which leaves no displacement."""
        if self.are_residuals:
            return torch.zeros_like(x)
        return gradient(lambda y: self.at(y) * weights, x)

    @property
    def have_parameters(self) -> bool:
        problem = self._question.problem
        sources = problem.forward.source, problem.adjoint.source
        captures = any(each.requires_grad for source in sources for each in source.tape.outside)
        return self.are_residuals or (captures and not self._are_positions)

    def change(self, x: Tensor, weights: Tensor) -> Tensor:
        """A number that changes with the parameters as the weighted readings do."""
        question, problem = self._question, self._question.problem
        if not self.are_residuals:
            return (self.at(x) * weights).sum()
        x, (left, right) = x.double(), weights.double().split(list(problem.widths[:2]), 1)
        left = left * problem.sign if isinstance(problem, EffectiveDiffusion) else left
        return (
            (question.adjoint_source(x) * left).sum()
            + (problem.forward.source(x) * right).sum()
            + generator_change(problem.adjoint, problem.psi_adjoint, x, left)
            + generator_change(problem.forward, problem.psi, x, right)
        )

    def _terms(self, series: Tensor, reads: Reads, spacing: float) -> Tensor:
        """What each read adds to a replica's value, by the trapezoid rule."""
        question, times = self._question, torch.arange(len(series), device=series.device)
        is_origin = (times > reads.burn_in) & (times <= reads.burn_in + reads.origins)
        share = (is_origin.to(series.dtype) / reads.origins)[:, None]
        if question.is_mean:
            return question.weighted(series) * share
        if self._are_positions:
            series = series.diff(1, 0, series[:1]) / spacing
        series, (m, n, _) = _centred(series), question.problem.widths
        left = (series[..., :m] * share[..., None]) @ question.form.to(series.dtype)
        sums = left.cumsum(0) - left / 2
        ends = _delayed(sums, reads.window - reads.fade)
        if reads.fade:
            ends = (ends - _delayed(ends, reads.fade)).cumsum(0) / reads.fade
        sums = sums - ends
        return (sums * series[..., -n:]).sum(2) * spacing

    def estimated(self, series: Tensor, reads: Reads, spacing: float) -> Estimated:
        """Centring within a group takes a share from each moment, which the k-statistics put back."""
        n, series = series.shape[1] // GROUPS, series.detach().requires_grad_()
        second, third = (1, n / (n - 1)) if self._question.is_mean else (n / (n - 1), n / (n - 2))
        with torch.enable_grad():
            terms = self._terms(series, reads, spacing) * second
            (slopes,) = torch.autograd.grad(terms.sum(), series)
        to_come = terms.detach().flip(0).cumsum(0).flip(0)
        return Estimated(to_come[0], slopes, _centred(to_come) * third)
