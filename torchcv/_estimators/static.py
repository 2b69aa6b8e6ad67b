"""The part of a result that is a mean over μ: for ρ itself, ⟨f, ψ⟩ + ⟨ψ*, g + Lψ⟩."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.ansatz.reflected import reflection_of
from .._controls.equation import termwise
from .._foundation.caching import cached_by
from .._foundation.functions import Function
from .._quadrature.rules import Rule
from .._sampling.moves import double
from ..kernels import Map, sent, sent_like
from .dirichlet import Form, best_form, of_currents, of_the_energy
from .mean import Mean, jackknife
from .pairing import like_products
from .problem import Factors, Problem

# Beyond so many coordinates a user's ψ may have no graph, and its exact derivatives would be slow.
_MOST_EXACT_SIZE = 40
# Checks, which want float64, take fewer states than this.
_MOST_EAGER_STATES = 400
_CHEAP_POINTS = 2**15


class Residuals:
    """f + L*ψ* and g + Lψ, less `offsets`, which cached kernels read from these very tensors."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.offsets = [problem.call.like.new_zeros(width) for width in problem.widths[:2]]

    def left(self, x: Tensor) -> Tensor:
        return self._problem.left(x) - self.offsets[0]

    def right(self, x: Tensor) -> Tensor:
        return self._problem.right(x) - self.offsets[1]


@cached_by(Problem.place)
def residuals_of(problem: Problem) -> Residuals:
    return Residuals(problem)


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
    variate: Function


class Static(Mean):
    """It also gives the residuals' means, and `powers`, their least mean squares, on the host."""

    activity = "integrating the static term"

    def __init__(
        self,
        problem: Problem,
        rule: Rule,
        label: object,
        controlled: Controlled | None,
        means: Tensor | None,
    ) -> None:
        m, n, p = problem.widths
        # A product rule is more precise than float32, which is given up only where momenta make it dear.
        is_large = problem.call.device.type == "cpu" and rule.size(0) > _CHEAP_POINTS
        is_dear = rule.order < 1 or (problem.dynamics.has_momenta and is_large)
        dtype = problem.call.dtype if problem.is_coarse and is_dear else torch.float64
        super().__init__(problem.call, problem.survey, rule, label, p, p + 4 * (m + n), dtype)
        self.problem, self.controlled, self._jumps = problem, controlled, problem.jumps
        # Exact derivatives cost half as much.
        is_small = problem.dynamics.size <= _MOST_EXACT_SIZE
        self._exact = (
            problem.with_call(replace(problem.call, derivatives="exact")) if is_small else problem
        )
        self.powers = double("cpu").new_zeros(m + n)
        self._offsets = list((self.powers if means is None else means).split([m, n]))
        self._centres = Factors(*self.powers.split([m, n]) * 2)

    @classmethod
    def of(
        cls,
        problem: Problem,
        rule: Rule | None = None,
        label: object = None,
        controlled: Controlled | None = None,
        means: Tensor | None = None,
    ) -> Static:
        """At the rule's first level. Without a static term, trajectories may have found the `means`."""
        static = (problem.static_kind or cls)(
            problem, rule or problem.survey.rule(), label, controlled, means
        )
        if problem.has_static:
            static.integrate()
        return static

    @cached_property
    def _form(self) -> Form:
        """A product rule gains nothing from a smaller variance."""
        has_slopes = self._exact.call.derivatives == "exact" or termwise(self.problem.psi)
        return (
            best_form(self.problem) if self.rule.order < 1 and has_slopes else Problem.static_terms
        )

    def use_form(self, form: Form) -> None:
        """In the place of the usual one, before anything is integrated."""
        self._form = form

    @cached_by(lambda self: self.problem.place(self.controlled, self._form, self._dtype))
    def _fused(self) -> Map:
        return self._traced(self.problem.dynamics.size)

    @property
    def integrand(self) -> Integrand:
        """For a control of its own, centred as well as is known now."""
        return self.controlled.integrand if self.controlled else Integrand(self, self._centres)

    def centre_residuals(self) -> None:
        """Hands their means to the time loops. Those are known far better than the means of f and g."""
        for held, offset in zip(residuals_of(self.problem).offsets, self._offsets, strict=True):
            held.copy_(sent_like(offset, held))

    def residuals_at(self, x: Tensor) -> Tensor:
        """Both side by side, at states on the host."""
        problem, (m, n, p) = self.problem, self.problem.widths
        if problem.variate is None:
            return torch.cat([problem.adjoint.source(x), problem.forward.source(x)], 1)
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
        squares, factors = self.fused_terms(self.problem.structure.states)
        products = Factors(*(each - each.mean(0) for each in factors)).product(self.problem.pair)
        share = products.var(0).max() / (products.var(0) + squares.var(0)).max()
        return self._call.team.broadcast(float(share.nan_to_num(0)))

    def _left(self, x: Tensor, right: Tensor) -> Tensor:
        """Only its mean and its power are used, and a reflected ψ has those of the other side."""
        problem = self._exact
        psi, psi_adjoint = (termwise(side) for side in (problem.psi, problem.psi_adjoint))
        is_one = problem.forward.source is problem.adjoint.source and not problem.has_squares
        if is_one and psi and (mirror := reflection_of(psi, psi_adjoint)):
            # The rough mean that was taken off does not change its sign.
            centre = problem.forward.mean.to(x)
            return mirror.parity.to(x).flatten() * (right + centre) - centre
        return problem.left(x)

    def _columns(self, x: Tensor) -> Tensor:
        if self.controlled:
            product, factors = self.controlled.integrand.terms(x)
            product = product + like_products(self.problem.pair, self.controlled.variate(x))
        else:
            squares, factors = self.terms(x)
            product = squares + factors.product(self.problem.pair)
        is_residual = self._form not in (of_currents, of_the_energy) and not self.controlled
        right = factors.right if is_residual else self._exact.right(x)
        residuals = torch.cat([self._left(x, right), right], 1)
        return torch.cat([product, residuals.square(), residuals, *factors], 1)

    @staticmethod
    def _least(powers: Tensor) -> Tensor:
        return (powers[0] - jackknife(powers)).clamp_min(0)

    @property
    def means(self) -> Tensor:
        """Of `Problem.left` and `.right`."""
        return torch.cat(self._offsets)

    def _values(self, means: Tensor) -> Tensor:
        m, n, p = self.problem.widths
        products, squares, offsets, *rest = means.split([p, m + n, m + n, m, n, m, n], -1)
        factors = Factors(*rest)
        self._centres = Factors(*(factor[0, 0] for factor in factors))
        self._offsets = list(offsets[0, 0].split([m, n]))
        self.powers = self._least((squares - offsets.square())[:, 0])
        return products - factors.product(self.problem.pair)
