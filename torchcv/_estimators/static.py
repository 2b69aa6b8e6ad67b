"""The static term ⟨f, ψ⟩ + ⟨ψ*, g + Lψ⟩, where a missing ψ or ψ* counts as zero."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.profiler import record_function

from .._foundation.functions import Function
from .._sampling.law import double
from .._sampling.rules import REPLICATES
from ..kernels import Map, phase, sent_like
from .problem import Pair, Problem
from .tally import Moments

# Of float64 differences, and of cutting quadrature off in the tails.
_ROUNDING = 3e-8
_MOST_EXACT_SIZE = 40
# Up to this ratio, the trajectories' mean square of a residual may fall short by noise or time step.
_POWER_NOISE = 1.02
# Exponential tails relax more slowly than the bulk does.
_TAIL_SLOWNESS = 1.5


def integrand(pair: Pair, f: Tensor, psi: Tensor, psi_adjoint: Tensor, right: Tensor) -> Tensor:
    return pair(f, psi) + pair(psi_adjoint, right)


def factors_at(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    f, right = problem.adjoint.centred(x), problem.right(x)
    psi = torch.zeros_like(right) if problem.psi is None else problem.psi(x)
    psi_adjoint = torch.zeros_like(f) if problem.psi_adjoint is None else problem.psi_adjoint(x)
    return f, psi, psi_adjoint, right


def _jackknife(rows: Tensor) -> Tensor:
    """The standard error of the first row, where each other row leaves one replicate out."""
    return rows[1:].std(0) * (REPLICATES - 1) / math.sqrt(REPLICATES)


class Static:
    """Computed in float64 on points of its own. It also gives the residuals' means."""

    def __init__(self, problem: Problem, rule: str = "auto", label: object = None) -> None:
        self._problem, self._call = problem, problem.call
        self._seed = self._call.stream("static", label)
        m, n, p = problem.widths
        like = double(self._call.device)
        self.rule, self.level = problem.law.rule(rule), 0
        self.value, self.stderr = like.new_zeros(p), like.new_zeros(p)
        self._offsets = [like.new_zeros(m), like.new_zeros(n)]
        self._powers = like.new_zeros(m + n)
        self._point_seconds = self.measured_seconds = 0.0
        if problem.variate is not None:
            backend = "torch" if self._call.backend == "torch" else "auto"
            self._map = problem.remember(
                "static",
                lambda: Map(lambda x: [self._columns(x)], problem.dynamics.size, like, backend),
            )
            fused = self._map.loop.program is not None
            self._point_seconds = self.rule.point_seconds + (
                self._map.loop.seconds(0) if fused else 1e-5
            )
            self._integrate()

    @property
    def bias(self) -> Tensor:
        return self.rule.relative_bias * self.value.abs()

    def residuals(self) -> tuple[Function, Function]:
        """What is correlated. Their own means are known far better than those of f and g."""
        problem = self._problem
        if problem.variate is None:
            return problem.left, problem.right
        # Remembered kernels read the offsets from these very tensors.
        left, right = problem.remember(
            "offsets", lambda: [o.to(self._call.dtype, copy=True) for o in self._offsets]
        )
        left.copy_(self._offsets[0])
        right.copy_(self._offsets[1])
        return lambda x: problem.left(x) - left, lambda x: problem.right(x) - right

    def unseen(self, powers: Tensor, dynamic: Moments) -> Tensor:
        """The part of the dynamic term that lies in states too rare for the trajectories to have met.

        `powers` are the residuals' mean squares along the trajectories. The static rule reaches
        much further into the tails, so it knows how much is missing from them.
        """
        problem, widths = self._problem, list(self._problem.widths[:2])
        true, seen = (problem.pair(*each.sqrt().split(widths)) for each in (self._powers, powers))
        spreads = (
            sent_like(side.source.spread, seen) for side in (problem.adjoint, problem.forward)
        )
        # Out where a control fails, residuals decay as slowly as the observables themselves.
        times = (
            dynamic.mean.abs().maximum(dynamic.stderr) / seen,
            _TAIL_SLOWNESS * (self.value + dynamic.mean).abs() / problem.pair(*spreads),
        )
        slower = torch.stack(times).nan_to_num(0, 0).amax(0)
        return (true - _POWER_NOISE * seen).clamp_min(0) * slower

    def _columns(self, x: Tensor) -> Tensor:
        # Exact derivatives cost half as much, unless the system is too large to have a graph.
        small = self._problem.dynamics.size <= _MOST_EXACT_SIZE
        problem = self._problem.with_exact_derivatives() if small else self._problem
        factors, left = factors_at(problem, x), problem.left(x)
        squares = torch.cat([left, factors[-1]], 1).square()
        return torch.cat([integrand(problem.pair, *factors), squares, left, *factors], 1)

    def _integrate(self) -> None:
        call, (m, n, p) = self._call, self._problem.widths
        began = call.seconds
        sums = self.value.new_zeros(REPLICATES, 1 + p + 4 * m + 3 * n)
        with record_function("torchcv/static"), phase("integrating the static term"):
            if own := call.team.share(range(REPLICATES)):
                sums[own.start : own.stop] = self.rule.sums(
                    lambda x: self._map(x)[0], self._seed, self.level, own, call.device
                )
        sums = call.team.total(sums)
        # The first row pools all replicates, and each other row leaves one out: the jackknife.
        pooled = sums.sum(0) - torch.cat([torch.zeros_like(sums[:1]), sums])
        products, squares, left, *factors = (pooled[:, 1:] / pooled[:, :1]).split(
            [p, m + n, m, m, n, m, n], 1
        )
        values = products - integrand(self._problem.pair, *factors)
        if not values.isfinite().all():
            raise ValueError(
                "the static term is not finite: f, g or the control is NaN or infinite at some states"
            )
        self.value, self.stderr = values[0], _jackknife(values).hypot(_ROUNDING * values[0])
        self._offsets = [left[0], factors[-1][0]]
        self.measured_seconds = call.seconds - began
        # What the residuals' mean squares are at least.
        powers = squares - torch.cat([left, factors[-1]], 1).square()
        self._powers = (powers[0] - _jackknife(powers)).clamp_min(0)

    def _excess(self, target: Tensor) -> float:
        return float(
            (self.stderr / target.maximum(2 * _ROUNDING * self.value.abs().max()))
            .nan_to_num(0)
            .max()
        )

    @property
    def modelled_seconds(self) -> float:
        return self._point_seconds * self.rule.size(self.level)

    def seconds_to(self, target: Tensor) -> float:
        excess = min(self._excess(target), 1e30)
        return self.modelled_seconds * excess ** (1 / self.rule.order) * (excess > 1)

    def sharpen(self, target: Tensor, room: Callable[[], float]) -> None:
        """Refine until the error is below `target`. `room()` is how many times the work may grow."""
        while (excess := self._excess(target)) > 1 and (
            growth := self._call.team.agree(room())
        ) >= 2:
            wanted = math.ceil(math.log2(min(excess, 1e9)) / self.rule.order)
            self.level += min(
                wanted, math.floor(math.log2(growth)), 6 if self.rule.order <= 0.5 else 3
            )
            self._integrate()
