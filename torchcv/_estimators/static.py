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
from ..kernels import Map, eager_seconds, phase, sent, sent_like
from .biases import Change
from .problem import Pair, Problem

# Of float64 differences, and of cutting quadrature off in the tails.
_ROUNDING = 3e-8
_MOST_EXACT_SIZE = 40
_UNFUSED_POINT_SECONDS = 1e-5
# Added at once: the error of samples falls as predicted, and that of a better rule often faster.
_MOST_LEVELS = {False: 6, True: 3}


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


class Residuals:
    """f + L*ψ* and g + Lψ, less `offsets`, which remembered kernels read from these very tensors."""

    def __init__(self, problem: Problem) -> None:
        self._problem, widths = problem, problem.widths[:2] if problem.variate else ()
        self.offsets = [problem.call.like.new_zeros(width) for width in widths]

    def left(self, x: Tensor) -> Tensor:
        return self._problem.left(x) - self.offsets[0] if self.offsets else self._problem.left(x)

    def right(self, x: Tensor) -> Tensor:
        return self._problem.right(x) - self.offsets[1] if self.offsets else self._problem.right(x)


def residuals_of(problem: Problem) -> Residuals:
    return problem.remember("residuals", lambda: Residuals(problem))


class Static:
    """Computed in float64 on points of its own. It also gives the residuals' means."""

    def __init__(self, problem: Problem, rule: str = "auto", label: object = None) -> None:
        self._problem, self._call = problem, problem.call
        self._seed = self._call.stream("static", label)
        m, n, p = problem.widths
        like = double(self._call.device)
        self.rule, self.level = problem.law.rule(rule), 0
        # These three and `powers`, the residuals' least mean squares, are on the host.
        self.value, self.stderr, self.bias = double("cpu").new_zeros(3, p)
        self.powers = double("cpu").new_zeros(m + n)
        self._offsets = list(self.powers.split([m, n]))
        self._point_seconds = self.measured_seconds = 0.0
        if problem.variate is not None:
            backend = "torch" if self._call.backend == "torch" else "auto"
            self._map = problem.remember(
                "static",
                lambda: Map(lambda x: [self._columns(x)], problem.dynamics.size, like, backend),
            )
            fused = self._map.loop.program is not None
            eager = eager_seconds(
                self.rule.point_seconds + (0 if fused else _UNFUSED_POINT_SECONDS), like.device
            )
            self._point_seconds = eager + (self._map.loop.seconds(0) if fused else 0)
            self._integrate()

    def residuals(self) -> tuple[Function, Function]:
        """What is correlated. Their own means are known far better than those of f and g."""
        residuals = residuals_of(self._problem)
        for held, offset in zip(residuals.offsets, self._offsets, strict=False):
            held.copy_(sent_like(offset, held))
        return residuals.left, residuals.right

    def residuals_at(self, x: Tensor) -> Tensor:
        """Both side by side, at states on the host."""
        problem, (m, n, p) = self._problem, self._problem.widths
        if problem.variate is None:
            return torch.cat([problem.adjoint.source.call(x), problem.forward.source.call(x)], 1)
        columns = self._map(sent(x, self._call.device))[0][:, p + m + n :]
        return torch.cat([columns[:, :m], columns[:, -n:]], 1).cpu()

    def _columns(self, x: Tensor) -> Tensor:
        # Exact derivatives cost half as much, unless the system is too large to have a graph.
        small = self._problem.dynamics.size <= _MOST_EXACT_SIZE
        problem = self._problem.with_exact_derivatives() if small else self._problem
        factors, left = factors_at(problem, x), problem.left(x)
        squares = torch.cat([left, factors[-1]], 1).square()
        return torch.cat([integrand(problem.pair, *factors), squares, left, *factors], 1)

    def _integrate(self) -> None:
        call, (m, n, p) = self._call, self._problem.widths
        began = call.working_seconds
        sums = double(call.device).new_zeros(
            REPLICATES, self.rule.weightings, 1 + p + 4 * m + 3 * n
        )
        with record_function("torchcv/static"), phase("integrating the static term"):
            if own := call.team.share(range(REPLICATES)):
                sums[own.start : own.stop] = self.rule.sums(
                    lambda x: self._map(x)[0], self._seed, self.level, own, call.device
                )
        sums = call.team.total(sums).cpu()
        # The first row pools all replicates, and each other row leaves one out: the jackknife.
        pooled = sums.sum(0) - torch.cat([torch.zeros_like(sums[:1]), sums])
        products, squares, left, *factors = (pooled[..., 1:] / pooled[..., :1]).split(
            [p, m + n, m, m, n, m, n], -1
        )
        values = products - integrand(self._problem.pair, *factors)
        if not values.isfinite().all():
            raise ValueError(
                "the static term is not finite: f, g or the control is NaN or infinite at some states"
            )
        corrections, values = values[:, 0] - values[:, -1], values[:, 0]
        self.value, self.stderr = values[0], _jackknife(values).hypot(_ROUNDING * values[0])
        correction = Change(corrections[0], _jackknife(corrections))
        self.bias = self.rule.remainder * correction.beyond_noise()
        self._offsets = [left[0, 0], factors[-1][0, 0]]
        self.measured_seconds = call.working_seconds - began
        powers = (squares - torch.cat([left, factors[-1]], -1).square())[:, 0]
        self.powers = (powers[0] - _jackknife(powers)).clamp_min(0)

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
                wanted, math.floor(math.log2(growth)), _MOST_LEVELS[self.rule.order > 0.5]
            )
            self._integrate()
