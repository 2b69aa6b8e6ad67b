"""Finds the controls, for the trajectories and for the static term, that meet a goal soonest."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from .._controls.control import Control
from .._controls.equation import Equation
from .._controls.fields import balance_of
from .._controls.local import local_form
from .._estimators import gradient
from .._estimators.problem import Problem
from .._estimators.static import Controlled, Static
from .._foundation.clock import OutOfTime
from .._sampling.observables import observable
from .decisions import budget, training
from .decisions.training import Cost
from .pilots import Pilots, Plan
from .rounds import Rounds, Start


class _StaticPlan(NamedTuple):
    controlled: Controlled | None
    cost: Cost


def best_plan(pilots: Pilots, plain: Problem, start: Start) -> Plan:
    plans = [pilots.plan(plain.with_control(start.given))]
    with contextlib.suppress(OutOfTime), pilots.timetable.until(budget.end_of_training):
        for better in _improvements(pilots, plain, plans[0], start) if start.trains else ():
            plans.append(better)
    # A gradient's control is kept at any cost. Others were chosen in the hope of a second one.
    if _wants_gradient(plain):
        return plans[-1]
    return min(plans, key=lambda plan: plan.seconds)


def _wants_gradient(plain: Problem) -> bool:
    thetas = gradient.parameters(plain)
    return bool(thetas) and gradient.obstacle(plain, thetas) is None


def _gives_gradient(plan: Plan) -> bool:
    combined = plan.problem.variate == "combined"
    return combined and gradient.residual_size(plan.problem) < training.GRADIENT_RESIDUAL


def _improvements(pilots: Pilots, plain: Problem, best: Plan, start: Start) -> Iterator[Plan]:
    # A gradient needs a good control even where the value does not.
    needed = _gives_gradient if _wants_gradient(plain) else None
    if start.given is not None and not needed and training.is_costly(best.cost):
        best = min(best, pilots.plan(plain), key=lambda plan: plan.cost.total)
        yield best

    def measure(control: Control) -> Plan:
        return pilots.plan(plain.with_control(control))

    rounds = Rounds(pilots.timetable, plain.forward, plain.adjoint, measure, best, needed)
    yield from rounds.improvements(start)
    yield from _with_static_controls(pilots, rounds.best)


def _with_static_controls(pilots: Pilots, plan: Plan) -> Iterator[Plan]:
    """The static term is a mean like any other, so a Poisson equation of its own helps it."""
    problem, static, first = plan.problem, plan.ladder.static, Cost(plan.static_seconds, 0)
    if not (
        training.is_costly(first)
        and training.controls_static(plan.static_rule.order, static.value.numel())
    ):
        return
    integrand = static.integrand
    source = observable("the static integrand", integrand, problem.law, problem.call)
    equation = Equation(source, problem.call, adjoint=False)

    def measure(control: Control) -> _StaticPlan:
        controlled = Controlled(integrand, balance_of(control, equation))
        trial = Static(problem, plan.static_rule, pilots.next_label(), controlled)
        return _StaticPlan(controlled, Cost(trial.seconds_to(plan.static_target), 0))

    rounds = Rounds(pilots.timetable, equation, None, measure, _StaticPlan(None, first))
    # The integrand has the symmetry of the ψ that it is made of.
    form = local_form(problem.psi)
    lattice = form[0].lattice if form else None
    has_field = lattice and problem.dynamics.has_density and not problem.dynamics.geometry.bounds
    found = (
        rounds.fields(lattice)
        if lattice and has_field
        else rounds.improvements(Start(lattice=lattice))
    )
    for controlled, cost in found:
        yield plan._replace(static_control=controlled, static_seconds=cost.total)
