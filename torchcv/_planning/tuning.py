"""Finds the plan that meets a goal soonest, with controls for the trajectories and the static term."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from .._controls.building import stein_variate
from .._controls.control import Control
from .._controls.equation import Equation, termwise
from .._estimators import gradient
from .._estimators.problem import Problem
from .._estimators.static import Controlled, Static
from .._foundation.clock import OutOfTime
from .._systems.observables import observable
from .decisions import budget, training
from .decisions.training import Cost
from .goal import Goal
from .pilots import Pilots
from .plan import Plan
from .rounds import Rounds, Start


class _StaticTrial(NamedTuple):
    controlled: Controlled | None
    cost: Cost


def tune(plain: Problem, goal: Goal, start: Start) -> Plan:
    pilots = Pilots.begun(given := plain.with_control(start.given), goal)
    plans = [pilots.plan(given)]
    with contextlib.suppress(OutOfTime), pilots.timetable.until(budget.end_of_training):
        for better in _improvements(pilots, plain, plans[0], start) if start.trains else ():
            plans.append(better)
    # A gradient's control is kept at any cost. Others were chosen in the hope of a second one.
    best = plans[-1] if _wants_gradient(plain) else min(plans, key=lambda plan: plan.seconds)
    return best._replace(timescales=pilots.timescales, closest=pilots.closest or best.closest)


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
    # Ridges serve a grid's barriers too, if they are flat. On a line a network does better.
    cells, jumps = plain.survey.finite_volume, best.problem.jumps
    if cells and len(cells.times) and plain.dynamics.dim > 1 and training.is_costly(best.cost):
        jumps = plain.survey.well_jumps(None)
        jumps = (
            jumps if jumps and training.is_flat(float(jumps.times.max() / cells.times[0])) else None
        )
    yield from rounds.improvements(start._replace(jumps=jumps))
    yield from _with_static_controls(pilots, rounds.best)


def _with_static_controls(pilots: Pilots, plan: Plan) -> Iterator[Plan]:
    """The static term is a mean like any other, so a Poisson equation of its own helps it."""
    problem, static, first = plan.problem, plan.pilot.levels.static, Cost(plan.static.seconds, 0)
    if not (
        training.is_costly(first)
        and training.controls_static(plan.static.rule.order, static.value.numel())
    ):
        return
    integrand = static.integrand
    source = observable("the static integrand", integrand, problem.survey, problem.call)
    equation = Equation.of(source, problem.call)

    def measure(control: Control) -> _StaticTrial:
        controlled = Controlled(integrand, stein_variate(control, equation))
        trial = Static.of(problem, plan.static.rule, pilots.next_label(), controlled)
        return _StaticTrial(controlled, Cost(trial.seconds_to(plan.static.target), 0))

    rounds = Rounds(pilots.timetable, equation, None, measure, _StaticTrial(None, first))
    # The integrand has the symmetry of the ψ that it is made of.
    lattice = terms.lattice if (terms := termwise(problem.psi)) else None
    has_field = lattice and problem.dynamics.has_density and not problem.dynamics.geometry.bounds
    found = (
        rounds.fields(lattice)
        if lattice and has_field
        else rounds.improvements(Start(lattice=lattice))
    )
    for controlled, cost in found:
        yield plan._replace(static=plan.static._replace(control=controlled, seconds=cost.total))
