"""The part of a result that is a mean over μ: for ρ itself, ⟨f, ψ⟩ + ⟨ψ*, g + Lψ⟩."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.local import local_form
from .._foundation.functions import Function
from .._sampling.law import double
from .._sampling.rules import Rule
from ..kernels import sent, sent_like
from .dirichlet import best_form, of_currents
from .mean import Mean, jackknife
from .pairing import like_products
from .problem import Factors, Problem

# Beyond so many coordinates a user's ψ may have no graph, and its exact derivatives would be slow.
_MOST_EXACT_SIZE = 40
# Checks, which want float64, take fewer states than this.
_MOST_EAGER_STATES = 400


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

    def __init__(self, static: Static, centres: Factors) -> None:
        self._static, self.centres = static, centres

    def _centred(self, squares: Tensor, factors: Factors) -> tuple[Tensor, Factors]:
        pairs = zip(factors, self.centres, strict=True)
        factors = Factors(*(f - sent_like(c, f) for f, c in pairs))
        return squares + factors.product(self._static.problem.pair), factors

    def terms(self, x: Tensor) -> tuple[Tensor, Factors]:
        """Its value, and the factors less their centres."""
        return self._centred(*self._static.terms(x))

    def __call__(self, x: Tensor) -> Tensor:
        if len(x) <= _MOST_EAGER_STATES:
            return self.terms(x)[0]
        return self._centred(*self._static.fused_terms(x))[0].to(x)


class Controlled(NamedTuple):
    """An integrand, and a function of mean zero that nearly cancels its variation."""

    integrand: Integrand
    balance: Function


class Static(Mean):
    """It also gives the residuals' means, and `powers`, their least mean squares, on the host."""

    activity = "integrating the static term"

    def __init__(
        self,
        problem: Problem,
        rule: str | Rule = "auto",
        label: object = None,
        controlled: Controlled | None = None,
    ) -> None:
        m, n, p = problem.widths
        rule = problem.law.rule(rule) if isinstance(rule, str) else rule
        # A product rule is more precise than float32, whatever was asked for.
        dtype = problem.call.dtype if problem.is_coarse and rule.order < 1 else torch.float64
        super().__init__(problem.law, problem.call, p, rule, label, dtype)
        small = problem.dynamics.size <= _MOST_EXACT_SIZE
        self.problem, self.controlled = problem, controlled
        # Exact derivatives cost half as much.
        self._exact = problem.with_exact_derivatives() if small else problem
        # A product rule gains nothing from a smaller variance.
        has_slopes = small or problem.call.derivatives == "exact" or local_form(problem.psi)
        is_sampled = self.rule.order < 1
        self._form = best_form(problem) if is_sampled and has_slopes else Problem.static_terms
        self.powers = double("cpu").new_zeros(m + n)
        self._offsets = list(self.powers.split([m, n]))
        self._centres = Factors(*self._offsets, *self._offsets)
        if problem.has_static:
            key = "static", controlled, self._form, dtype
            self._begin(problem.remember(key, self._fused), p + 4 * (m + n))

    @property
    def integrand(self) -> Integrand:
        """For a control of its own, centred as well as is known now."""
        return self.controlled.integrand if self.controlled else Integrand(self, self._centres)

    def recentre(self, means: Tensor) -> None:
        """Without a control, take off what trajectories found of the observables' `means`."""
        if not self._begun:
            self._offsets = list(means.split(list(self.problem.widths[:2])))

    def residuals(self) -> tuple[Function, Function]:
        """What is correlated. Their own means are known far better than those of f and g."""
        residuals = residuals_of(self.problem)
        for held, offset in zip(residuals.offsets, self._offsets, strict=True):
            held.copy_(sent_like(offset, held))
        return residuals.left, residuals.right

    def residuals_at(self, x: Tensor) -> Tensor:
        """Both side by side, at states on the host."""
        problem, (m, n, p) = self.problem, self.problem.widths
        if problem.variate is None:
            return torch.cat([problem.adjoint.source.call(x), problem.forward.source.call(x)], 1)
        return self._evaluated(sent(x, self._call.device))[:, p + m + n : p + 2 * (m + n)].cpu()

    def terms(self, x: Tensor) -> tuple[Tensor, Factors]:
        """As `Problem.static_terms`."""
        return self._form(self._exact, x)

    def fused_terms(self, x: Tensor) -> tuple[Tensor, Factors]:
        """The same for many states, if it has no control of its own."""
        m, n, p = self.problem.widths
        columns = self._evaluated(sent(x, self._call.device))
        factors = Factors(*columns[:, p + 2 * (m + n) :].split([m, n, m, n], 1))
        return columns[:, :p] - factors.product(self.problem.pair), factors

    def residual_share(self) -> float:
        """Of the integrand's variance, the part that a better control would remove."""
        if self._form is Problem.static_terms and not self.problem.has_squares:
            return 0.0
        squares, factors = self.fused_terms(self._law.probes)
        products = Factors(*(each - each.mean(0) for each in factors)).product(self.problem.pair)
        share = products.var(0).max() / (products.var(0) + squares.var(0)).max()
        return self._call.team.agree(float(share.nan_to_num(0)))

    def _left(self, x: Tensor, right: Tensor) -> Tensor:
        """Only its mean and its power are used, and a reflected ψ has those of the other side."""
        problem = self._exact
        psi, mirror = local_form(problem.psi), local_form(problem.psi_adjoint)
        is_one = problem.forward.source is problem.adjoint.source and not problem.has_squares
        if is_one and psi and mirror and psi[0] is mirror[0] and mirror[2] is not None:
            # The rough mean that was taken off does not change its sign.
            centre = problem.forward.mean.to(x)
            return mirror[2].to(x).flatten() * (right + centre) - centre
        return problem.left(x)

    def _columns(self, x: Tensor) -> Tensor:
        if self.controlled:
            product, factors = self.controlled.integrand.terms(x)
            product = product + like_products(self.problem.pair, self.controlled.balance(x))
        else:
            squares, factors = self.terms(x)
            product = squares + factors.product(self.problem.pair)
        is_residual = self._form is not of_currents and not self.controlled
        right = factors.right if is_residual else self._exact.right(x)
        residuals = torch.cat([self._left(x, right), right], 1)
        return torch.cat([product, residuals.square(), residuals, *factors], 1)

    def _values(self, means: Tensor) -> Tensor:
        m, n, p = self.problem.widths
        products, squares, offsets, *rest = means.split([p, m + n, m + n, m, n, m, n], -1)
        factors = Factors(*rest)
        self._centres = Factors(*(factor[0, 0] for factor in factors))
        self._offsets = list(offsets[0, 0].split([m, n]))
        powers = (squares - offsets.square())[:, 0]
        self.powers = (powers[0] - jackknife(powers)).clamp_min(0)
        return products - factors.product(self.problem.pair)
