"""The derivative of a mean over a known density: δE[h] = E[δh] + Cov(h, δ log μ)."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._estimators.diffusion import EffectiveDiffusion
from .._estimators.dirichlet import is_square, of_a_square
from .._estimators.problem import Factors
from .._foundation.seeds import fixed_normals
from .._foundation.sizes import numbers_at_once
from .._quadrature.rules import REPLICATES, Rule
from .._sampling.moves import double
from .._systems.survey import Survey
from ..kernels import Map, beat, phase, sent_like
from .frozen_control import generator_change
from .pass_cost import PassCost
from .question import Question
from .slopes import GROUPS, Slopes

ROUNDED = "rounding"
# Up to so many points at its first level, a product rule costs no more than draws do.
_SMALL_GRID = 2**16
# A group centres by its own points, which adds a bias of one over their number.
_LEAST_POINTS = 128
# A first set of points may take as long as a gradient's fixed costs do.
_FIRST_SECONDS, _MOST_FIRST_POINTS = 0.05, 2048
# Independent draws that would take longer give way to chains, whose tuning takes about as long.
_DEAR_SECONDS = 0.5
# Of the largest weight: lighter points are not worth differentiating a network at.
_LEAST_WEIGHT = 1e-14
# Of terms added with random signs, what float64 and those points may leave of a sum that is zero.
_SUM_ROUNDING = 1e-10


def _rule_for(survey: Survey) -> Rule:
    """Never importance weights, whose tails would have to be tested for every parameter."""
    grid = survey.product_rule
    if grid and (survey.finite_volume or (grid.is_efficient and grid.size(0) <= _SMALL_GRID)):
        return grid
    return survey.rule("samples")


class StaticSlopes:
    """Of an average, or of the static term with ψ and ψ* frozen. It meets `Term`."""

    def __init__(self, question: Question, label: object) -> None:
        problem, call = question.problem, question.call
        self._question = question
        self._label = label
        self._rule = question.rule or _rule_for(problem.survey)
        is_shifted = problem.jumps or self._rule.name == "samples"
        self._shifts = problem.survey.shifts(problem.jumps) if is_shifted else None
        # Squares of slopes scatter far less than fψ does, and so does their covariance with δ log μ.
        is_sampled = self._rule.order < 1 and call.derivatives == "exact"
        is_plain = not (question.is_mean or problem.has_squares or problem.jumps)
        self._is_square = is_sampled and is_plain and is_square(problem)
        backend, like = "torch" if call.backend == "torch" else "auto", double(call.device)
        self._terms = Map(self._columns, problem.dynamics.size, like, backend)
        self._work = PassCost.of(self._evaluations, like.new_zeros(1, problem.dynamics.size))
        self.order, self.seconds, self._points = self._rule.order, 0.0, 0
        self._sums = question.parameters.zeros(GROUPS)
        self._values = self._sums.new_zeros(GROUPS)
        self._biases: dict[str, Tensor] = {}

    @classmethod
    def begun(cls, question: Question, label: object) -> StaticSlopes:
        term = cls(question, label)
        term._add(min(_FIRST_SECONDS / GROUPS / term._point_seconds, _MOST_FIRST_POINTS))
        return term

    def _evaluations(self, x: Tensor) -> list[Tensor]:
        """About what a pass evaluates."""
        problem = self._question.problem
        sides = [side(x) for side in (problem.psi, problem.psi) if side]
        return [
            problem.dynamics.drift(x),
            problem.dynamics.log_mu(x),
            problem.forward.source(x),
            *sides,
        ]

    def _columns(self, x: Tensor) -> list[Tensor]:
        """The weighted entries of what is averaged as it is, and then any `Factors`."""
        if self._question.is_mean:
            return [self._question.weighted(self._question.problem.forward.source(x))[:, None]]
        problem = self._question.problem
        squares, factors = of_a_square(problem, x) if self._is_square else problem.static_terms(x)
        squares = squares.expand(len(x), len(self._question.weights))
        return [self._question.weighted(squares)[:, None], *factors]

    @property
    def _point_seconds(self) -> float:
        device, copies = self._question.call.device, len(self._shifts.rows) if self._shifts else 1
        return self._work.seconds(copies, device) + self._rule.point_seconds(device)

    @property
    def values(self) -> Tensor:
        return self._values / self._points

    def slopes(self) -> Slopes:
        return Slopes(self._sums / self._points, self._biases)

    def grow(self, times: float) -> None:
        """A set of points is held at once. Beyond what fits, it takes several."""
        problem, device = self._question.problem, self._question.call.device
        wanted, before = self._points * times, self._points
        is_grid = self.order > 0.5
        drawing = GROUPS * wanted * self._rule.point_seconds(device)
        if not (is_grid or problem.survey.ensemble.is_exact) and drawing > _DEAR_SECONDS:
            self._rule = problem.survey.hmc or self._rule
        columns = problem.dynamics.size * (REPLICATES if self._rule.adds_up else 1)
        most = numbers_at_once(device) / (columns + 2 * sum(problem.widths[:2]))
        if is_grid and 2 * wanted < most:
            self._add(max(wanted, 2 * before), replaces=True)
        while self._points < wanted:
            self._add(min(max(wanted - self._points, before / 4), most) / (1 + (not is_grid)))

    def _add(self, points: float, replaces: bool = False) -> None:
        """A set of at least so many for each group."""
        call, rule, found = self._question.call, self._rule, []
        level = math.ceil(math.log2(max(points, _LEAST_POINTS) * REPLICATES / rule.size(0)))
        level = level if rule.adds_up else max(level, 0)
        with phase("differentiating the static term", GROUPS) as bar:
            for part in range(GROUPS // REPLICATES):
                seed = call.stream("static slopes", self._label, self._points, part)
                for x, weights in rule.replicates(seed, level, call.device):
                    found.append(self._of(*self._with_copies(x, weights)))
                    bar.update()
        if self.order > 0.5 and not self._biases:
            # A grid has no noise to hide its rounding. Random factors show the terms that cancel.
            self._biases[ROUNDED] = _SUM_ROUNDING * self._of(x, weights, scrambled=True)[1][None]
        values, slopes = map(torch.stack, zip(*found, strict=True))
        count, kept = rule.size(level) // REPLICATES, not replaces
        self.seconds = kept * self.seconds + GROUPS * count * self._point_seconds
        self._values = kept * self._values + count * values
        self._sums = kept * self._sums + count * slopes
        self._points = kept * self._points + count

    def _with_copies(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        if self._shifts is None:
            return x, weights
        copies, shares = zip(*self._shifts.copies(x), strict=True)
        return torch.cat(copies), torch.cat([weights * share[:, 0] for share in shares])

    def _of(self, x: Tensor, weights: Tensor, scrambled: bool = False) -> tuple[Tensor, Tensor]:
        """The mean over these points and its slopes."""
        question = self._question
        matters = weights.abs() > _LEAST_WEIGHT * weights.max() * (not question.is_mean)
        x, weights = x[matters], weights[matters] / weights[matters].sum()
        h, *factors = self._terms(x)
        h, factors = h[:, 0], [each - weights @ each for each in factors]
        if factors:
            first, psi, psi_adjoint, right = factors
            h = h + ((first @ question.form) * psi + (psi_adjoint @ question.form) * right).sum(1)
        mean, slopes = weights @ h, question.parameters.zeros()
        weights = weights * sent_like(fixed_normals(len(x)), x) if scrambled else weights
        pieces = (t.split(self._work.minibatch(x.device)) for t in (x, weights, h - mean, *factors))
        for piece in zip(*pieces, strict=True):
            beat()
            with torch.enable_grad():
                slopes += question.parameters.slopes(self._change(*piece))
        return mean, slopes

    def _change(self, x: Tensor, weights: Tensor, h: Tensor, *factors: Tensor) -> Tensor:
        """A number that changes with the parameters as these points' share of the mean does."""
        question, problem = self._question, self._question.problem
        total = (weights * h) @ problem.dynamics.log_mu(x)
        if question.is_mean:
            return total + weights @ question.weighted(problem.forward.source(x))
        if isinstance(problem, EffectiveDiffusion) and problem.psi is None:
            moving = replace(problem, travel=problem.travel.following())
            shaken = moving.squares(problem.dynamics.noise(x), lambda: x.new_zeros(()))
            return total + (weights * question.weighted(shaken)).sum()
        weighted, form = Factors(*(weights[:, None] * each for each in factors)), question.form
        on_first, on_right = weighted.psi @ form.T, weighted.psi_adjoint @ form
        if isinstance(problem, EffectiveDiffusion) or self._is_square:
            # Its first factor is the residual again.
            on_right = on_right + on_first
        else:
            total = total + (problem.adjoint.source(x) * on_first).sum()

        def squares(noise: Tensor, slopes: Tensor) -> Tensor:
            if self._is_square:
                return weights @ question.weighted(problem.pair(slopes, slopes).sum(1) / 2)
            return (weights * question.weighted(problem.squares(noise, lambda: slopes))).sum()

        of_slopes = squares if problem.has_squares or self._is_square else None
        total = total + generator_change(problem.forward, problem.psi, x, on_right, of_slopes)
        return total + (problem.forward.source(x) * on_right).sum()
