"""In a few coordinates, a control that leaves the trajectories next to nothing to find.

Two grids bound what it leaves, at all lags and in all states. So no pilot has to find a window, and
none has to wait for a barrier to be crossed. The static term is taken on other points than those of
the solve, and both these and a short run check the residuals.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.ansatz.fourier_hermite import FourierHermite
from .._controls.ansatz.reflected import reflection_of
from .._controls.basis import BasisFit
from .._controls.control import Control
from .._controls.harmonic_fit import HarmonicFit
from .._estimators.diffusion import EffectiveDiffusion
from .._estimators.dirichlet import of_the_energy
from .._estimators.problem import Factors, Problem
from .._estimators.results import control_settings, make_estimate
from .._estimators.settings import Settings
from .._estimators.static import Static
from .._estimators.tally import Change, Moments
from .._foundation.functions import UserFunction
from .._results.evidence import CHANCE, ErrorTerm, Evidence, total_bias
from .._results.record import with_precedent
from .._results.result import Estimate
from .._sampling.settling import Tuning
from .._schemes.choice import first_step
from .._schemes.stability import BlowUp, blow_up
from .._structure.boundaries import require_no_leak
from .._structure.scales import SOME
from ..kernels import sent
from .decisions import budget, resolution, stages, training
from .decisions.training import Cost
from .deferred import with_gradient
from .goal import Goal, ratio
from .precedent import Precedent
from .residual_check import ResidualCheck
from .timetable import Timetable

Fit = BasisFit | HarmonicFit
_POINTS_IN_A_CELL = 4


def _with_solution(problem: Problem, control: Control) -> Problem:
    """As `with_control`, without the tapes that kernels and a user's own functions need."""
    sides = []
    for name, equation in (("psi", problem.forward), ("psi_adjoint", problem.adjoint)):
        sides.append(side := UserFunction(name, getattr(control, name)))
        side.shape, side.size = equation.source.shape, equation.source.size
        if not (
            equation.adjoint
            and (
                control.psi_adjoint is control.psi
                or reflection_of(control.psi, control.psi_adjoint)
            )
        ):
            problem.dynamics.geometry.require_periodic(name, side, problem.structure.states[:SOME])
            require_no_leak(side, problem.structure)
    return replace(problem, control=control, psi=sides[0], psi_adjoint=sides[1])


def _run(problem: Problem, settings: Settings) -> tuple[Settings, ResidualCheck]:
    for _ in range(resolution.MOST_RETREATS):
        with contextlib.suppress(BlowUp):
            return settings, ResidualCheck.of(problem, settings, stages.CHECKING_REPLICAS)
        settings = settings._replace(dt=resolution.retreat(settings.dt))
    raise blow_up(settings.dt)


def _static(problem: Problem, goal: Goal, fit: Fit) -> Static:
    """With a few points in each cell at least."""
    call, rule = problem.call, problem.survey.rule()
    if isinstance(fit, HarmonicFit):
        # Its finer grid is exact in the momenta, for a small part of the rule's points.
        static = Static(replace(problem, is_coarse=False), rule, "direct", None, None)
        static.take(fit.static_terms(problem.pair)[0])
        return static
    level = max(
        0, math.ceil(math.log2(_POINTS_IN_A_CELL * math.prod(fit.grid.cells) / rule.size(0)))
    )
    # So few points are evaluated sooner than a kernel is traced.
    static = Static(
        replace(problem.with_call(replace(call, backend="torch")), is_coarse=False),
        rule,
        "direct",
        None,
        None,
    )
    if fit.is_reversible and not problem.has_squares:
        static.use_form(of_the_energy)
    static.level = level
    static.integrate()
    static.sharpen(
        lambda: budget.BESIDE_A_REMAINDER * goal.tolerance(problem, static.value),
        lambda: budget.static_seconds(goal.seconds - call.seconds) / static.measured_seconds,
    )
    return static


class _Checked(NamedTuple):
    """`remainder` bounds the dynamic term, which is left out of the value."""

    problem: Problem
    static: Static
    settings: Settings
    run: ResidualCheck
    remainder: Tensor

    @classmethod
    def of(cls, problem: Problem, goal: Goal, fit: Fit, bound: Tensor) -> _Checked:
        call, problem = problem.call, _with_solution(problem, fit.control())
        static = _static(problem, goal, fit)
        expected, tolerance = problem.paired(fit.residuals), goal.tolerance(problem, static.value)
        settings = resolution.for_a_check(
            first_step(problem.structure, problem.scheme).dt,
            problem.rates.fastest,
            fit.lasting or problem.forward.diffusion_time,
            ratio(expected, budget.BIAS_SHARES[1] * tolerance),
        )
        settings, run = _run(problem, call.team.broadcast(settings))
        # The bound grows with any residual that the grid's nodes have missed.
        size = problem.paired(static.powers.maximum(run.powers).sqrt())
        bound = bound * (size / expected).nan_to_num(1, 1).clamp_min(1)
        seen = Change(run.integral.mean[-1], run.integral.stderr[-1]).beyond_chance(2 * CHANCE)
        # The rule may have missed a narrow feature that the grid has.
        gap = Change(static.value - _value(problem, fit), static.stderr).beyond_chance(2 * CHANCE)
        remainder = call.team.broadcast(bound.maximum(seen - size * settings.interval).maximum(gap))
        return cls(problem, static, settings, run, remainder)

    def result(self, goal: Goal) -> Estimate:
        problem, static, settings, run, remainder = self
        call, tolerance = problem.call, goal.tolerance(problem, static.value)
        terms = (
            ErrorTerm("static term", static.stderr, is_noise=True),
            ErrorTerm("basis", remainder),
        )
        if ratio(static.stderr + total_bias(terms), tolerance) > 1:
            natural = problem.natural_size * settings.window
            call.warn(goal.missed(call, static.value, terms, tolerance, natural))
        chosen = {
            "estimator": "basis",
            "scheme": problem.scheme.name,
            "dt": settings.dt,
            "stride": round(settings.interval / settings.dt),
            "backend": run.backend,
            **control_settings(problem.control),
        }
        return make_estimate(
            problem,
            static,
            Moments(0 * remainder, run.integral.variance[-1], 0 * remainder),
            time=settings.interval * (len(run.integral.mean) - 1),
            replicas=stages.CHECKING_REPLICAS,
            settings=chosen,
            times=run.correlation.time,
            curves=run.integral,
            evidence=Evidence(run.correlation, None, terms, tolerance),
        )


def _value(problem: Problem, fit: Fit) -> Tensor:
    """The static term by the grid's own nodes. Until the problem has a spline, ψ* is zero."""
    if isinstance(fit, HarmonicFit):
        return fit.static_terms(problem.pair)[1]
    system, found = fit.sides[0]
    f, noise = problem.adjoint.source(system.states), problem.dynamics.noise(system.states)
    own, x = problem.psi_adjoint, sent(system.states, problem.call.device)
    psi_adjoint = torch.zeros_like(f) if own is None else own(x).cpu()
    factors = problem.factors(f, found.values, psi_adjoint, found.residuals)
    products = Factors(*(each - system.weights @ each for each in factors)).product(problem.pair)
    return system.weights @ (products + problem.squares(noise, lambda: found.slopes))


def _suits(problem: Problem) -> bool:
    """Whether a grid sees all of the law, and the result is a product of the two sides alone."""
    survey = problem.survey
    if type(problem) not in (Problem, EffectiveDiffusion) or survey.warnings:
        return False
    # Trajectories find a constant's coefficient exactly.
    varies = problem.forward.source.spread.any() and problem.adjoint.source.spread.any()
    return (
        bool(varies) and survey.product_rule is survey.rule() and not survey.structure.from_sampler
    )


def _first_fit(problem: Problem, given: Control | None) -> Fit | None:
    """Only a call that follows another gets waves and polynomials. A lone call's control may be
    wanted for fixed runs, and a kernel takes a network far sooner."""
    call, equations = problem.call, (problem.forward, problem.adjoint)
    if not _suits(problem):
        return None
    precedent = Precedent.of(call)
    if fit := BasisFit.first(*equations, precedent.cells):
        return fit
    if given is not None and isinstance(given.psi, FourierHermite):
        return HarmonicFit.first(*equations, given.psi.cells, given)
    if call.earlier is None or not training.tries_again(precedent.calls):
        return None
    # A GPU runs a cheap plan sooner than its host would solve.
    is_cheap = precedent.shape and not training.is_costly(Cost(precedent.settled, 0), linear=True)
    if is_cheap and call.device.type == "cuda":
        return None
    return HarmonicFit.first(*equations, precedent.cells, call.earlier.control)


def _bound(problem: Problem, fit: Fit) -> Tensor:
    bound = problem.paired(fit.error_factors())
    return bound + fit.grid_error(problem.pair) if isinstance(fit, HarmonicFit) else bound


def _cells_for_next(fit: Fit, excess: float) -> tuple[float, ...]:
    if isinstance(fit, HarmonicFit):
        return fit.cells_for_next(excess)
    return resolution.cells_for_next(fit.coarser[0][0].grid.cells, excess)


def solved_directly(
    problem: Problem, goal: Goal, given: Control | None
) -> tuple[Estimate | None, BasisFit | None]:
    """The result if a basis leads to one, and else the finest splines, for trajectories to use."""
    call, timetable = problem.call, Timetable(problem.call, goal.seconds)
    fit = finer = _first_fit(problem, given)
    while finer is not None and not problem.survey.far_tails:
        fit, tolerance = finer, goal.tolerance(problem, _value(problem, finer))
        if call.team.broadcast(fit.is_converging):
            bound = _bound(problem, fit)
            if (
                excess := call.team.broadcast(ratio(bound, budget.FIRST_REMAINDER * tolerance))
            ) <= 1:
                checked = _Checked.of(problem, goal, fit, bound)
                tolerance = goal.tolerance(problem, checked.static.value)
                if ratio(checked.remainder, (1 - budget.BESIDE_A_REMAINDER) * tolerance) <= 1:
                    cells = _cells_for_next(fit, excess)
                    result = with_precedent(
                        checked.result(goal), Precedent(Tuning.of(problem.survey.ensemble), cells)
                    )
                    return with_gradient(result, checked.problem, goal.seconds), None
        plain = training.plain_seconds(
            ratio(problem.natural_size * fit.time, tolerance),
            fit.time / first_step(problem.structure, problem.scheme).dt,
        )
        is_dear = not training.refines(fit.finer_seconds, plain)
        # However late it is, pilots would not get further in the time of a quick solve.
        is_quick = fit.finer_seconds < budget.QUICK_SOLVE * goal.seconds
        if call.team.broadcast(is_dear) or (not is_quick and timetable.all_past(budget.LAST_RETRY)):
            break
        finer = fit.finer()
    return None, fit if isinstance(fit, BasisFit) else None
