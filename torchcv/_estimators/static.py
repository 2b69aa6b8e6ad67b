"""The part of a result that is a mean over μ: for ρ itself, ⟨f, ψ⟩ + ⟨ψ*, g + Lψ⟩."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.equation import Equation
from .._foundation.functions import Function
from .._sampling.law import double
from ..kernels import sent, sent_like
from .mean import Mean, jackknife
from .problem import Factors, Problem

_MOST_EXACT_SIZE = 40


class Residuals:
    """f + L*ψ* and g + Lψ, less `offsets`, which remembered kernels read from these very tensors."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.offsets = [problem.call.like.new_zeros(width) for width in problem.widths[:2]]

    def left(self, x: Tensor) -> Tensor:
        return self._problem.left(x) - self.offsets[0]

    def right(self, x: Tensor) -> Tensor:
        return self._problem.right(x) - self.offsets[1]


def residuals_of(problem: Problem) -> Residuals:
    return problem.remember("residuals", lambda: Residuals(problem))


class Integrand:
    """The static term is its mean, but for products of the errors in `centres`."""

    acts_on_each_state = True

    def __init__(self, problem: Problem, centres: Factors) -> None:
        self._problem, self.centres = _with_cheapest_derivatives(problem), centres

    def terms(self, x: Tensor) -> tuple[Tensor, Factors]:
        """Its value, and the factors less their centres."""
        squares, factors = self._problem.static_terms(x)
        factors = Factors(
            *(f - sent_like(c, f) for f, c in zip(factors, self.centres, strict=True))
        )
        return squares + factors.product(self._problem.pair), factors

    def __call__(self, x: Tensor) -> Tensor:
        return self.terms(x)[0]


def _with_cheapest_derivatives(problem: Problem) -> Problem:
    # Exact derivatives cost half as much, unless the system is too large to have a graph.
    small = problem.dynamics.size <= _MOST_EXACT_SIZE
    return problem.with_exact_derivatives() if small else problem


class Controlled(NamedTuple):
    """An integrand, its own Poisson equation, and an approximate solution of that."""

    integrand: Integrand
    equation: Equation
    phi: Function


class Static(Mean):
    """It also gives the residuals' means, and `powers`, their least mean squares, on the host."""

    activity = "integrating the static term"

    def __init__(
        self,
        problem: Problem,
        rule: str = "auto",
        label: object = None,
        controlled: Controlled | None = None,
    ) -> None:
        m, n, p = problem.widths
        super().__init__(problem.law, problem.call, p, rule, label)
        self._problem, self.controlled = problem, controlled
        self.powers = double("cpu").new_zeros(m + n)
        self._offsets = list(self.powers.split([m, n]))
        self._centres = Factors(*self._offsets, *self._offsets)
        if problem.has_static:
            self._begin(problem.remember(("static", controlled), self._fused), p + 4 * m + 3 * n)

    @property
    def integrand(self) -> Integrand:
        """For a control of its own, centred as well as is known now."""
        return (
            self.controlled.integrand
            if self.controlled
            else Integrand(self._problem, self._centres)
        )

    def recentre(self, means: Tensor) -> None:
        """Without a control, take off what trajectories found of the observables' `means`."""
        if not self._begun:
            self._offsets = list(means.split(list(self._problem.widths[:2])))

    def residuals(self) -> tuple[Function, Function]:
        """What is correlated. Their own means are known far better than those of f and g."""
        residuals = residuals_of(self._problem)
        for held, offset in zip(residuals.offsets, self._offsets, strict=True):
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
        problem = _with_cheapest_derivatives(self._problem)
        if self.controlled:
            product, factors = self.controlled.integrand.terms(x)
            product = product + self.controlled.equation.generated(self.controlled.phi, x)[1]
        else:
            squares, factors = problem.static_terms(x)
            product = squares + factors.product(problem.pair)
        left = problem.left(x)
        return torch.cat([product, torch.cat([left, factors.right], 1).square(), left, *factors], 1)

    def _values(self, means: Tensor) -> Tensor:
        m, n, p = self._problem.widths
        products, squares, left, *rest = means.split([p, m + n, m, m, n, m, n], -1)
        factors = Factors(*rest)
        self._centres = Factors(*(factor[0, 0] for factor in factors))
        taken = self.controlled.integrand.centres.right if self.controlled else 0
        self._offsets = [left[0, 0], self._centres.right + taken]
        powers = (squares - torch.cat([left, factors.right], -1).square())[:, 0]
        self.powers = (powers[0] - jackknife(powers)).clamp_min(0)
        return products - factors.product(self._problem.pair)
