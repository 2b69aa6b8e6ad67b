"""Finds the plan that meets a goal soonest, with controls for the trajectories and the static term."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from .._controls.ansatz.stein import SteinField
from .._controls.building import stein_variate, windows_of
from .._controls.control import Control
from .._controls.equation import Equation, termwise
from .._controls.windows import widened
from .._estimators.problem import Problem
from .._estimators.static import Controlled, Integrand, Static
from .._foundation.clock import OutOfTime
from .._systems.observables import observable
from .decisions import budget, training
from .decisions.training import Cost
from .goal import Goal
from .pilots import HeadStart, Pilots
from .plan import Plan
from .precedent import Precedent
from .rounds import Rounds, Start


class _StaticTrial(NamedTuple):
    controlled: Controlled | None
    field: Control | None
    cost: Cost


def tune(plain: Problem, goal: Goal, start: Start) -> Plan:
    pilots = Pilots.begun(given := plain.with_control(start.given), goal, is_run=True)
    precedent = Precedent.of(plain.call)
    if start.is_carried and precedent.shape:
        plans = [_resumed(pilots, given, precedent)]
        if not (
            training.is_stale(cost := plans[0].cost, precedent.settled)
            and training.is_costly(cost, linear=True)
        ):
            return plans[0]._replace(is_unquestioned=True)
    else:
        plans = [pilots.plan(given)]
    with contextlib.suppress(OutOfTime), pilots.timetable.until(budget.end_of_training):
        for better in _improvements(pilots, plain, plans[0], start) if start.trains else ():
            plans.append(better)
    # Some were chosen in the hope of a second control.
    best = min(plans, key=lambda plan: plan.seconds)
    return best._replace(timescales=pilots.timescales, closest=pilots.closest or best.closest)


def _integrand_equation(problem: Problem, integrand: Integrand) -> Equation:
    source = observable("the static integrand", integrand, problem.survey, problem.call)
    return Equation.of(source, problem.call)


def _resumed(pilots: Pilots, problem: Problem, precedent: Precedent) -> Plan:
    problem = pilots.timescales.correlation.with_jumps(problem)
    static, field = pilots.carried_static(problem, precedent), precedent.field_for(problem)
    if (
        field
        and not problem.static_kind
        and training.controls_static(static.rule.order, static.value.numel())
    ):
        integrand = static.integrand
        with contextlib.suppress(ValueError):
            # A vector field needs only the dynamics of its equation.
            is_field = isinstance(field.psi, SteinField)
            equation = problem.forward if is_field else _integrand_equation(problem, integrand)
            variate = stein_variate(field, equation)
            other = Static.of(
                problem, static.rule, pilots.next_label(), Controlled(integrand, variate)
            )
            static = min(static, other, key=lambda each: float(each.stderr.max()))
    plan = pilots.plan(problem, HeadStart(static, precedent))
    return plan._replace(static=plan.static._replace(field=field if static.controlled else None))


def _improvements(pilots: Pilots, plain: Problem, best: Plan, start: Start) -> Iterator[Plan]:
    if start.given is not None and training.is_costly(best.cost):
        bare = pilots.plan(plain)
        if start.is_carried and not training.serves(best.cost, bare.cost):
            start = start._replace(given=None)
        best = min(best, bare, key=lambda plan: plan.cost.total)
        yield best

    def measure(control: Control) -> Plan:
        return pilots.plan(plain.with_control(control))

    rounds = Rounds(pilots.timetable, *plain.trained, measure, best)
    # Ridges serve a grid's barriers too, if they are flat. On a line a network does better.
    cells, jumps = plain.survey.finite_volume, best.problem.jumps
    if cells and len(cells.times) and plain.dynamics.dim > 1 and training.is_costly(best.cost):
        jumps = plain.survey.well_jumps(None)
        jumps = (
            jumps if jumps and training.is_flat(float(jumps.times.max() / cells.times[0])) else None
        )
    yield from rounds.improvements(start._replace(jumps=jumps))
    if plain.static_kind is None:
        yield from _with_static_controls(pilots, rounds.best)


def _with_static_controls(pilots: Pilots, plan: Plan) -> Iterator[Plan]:
    """The static term is a mean like any other, so a Poisson equation of its own helps it."""
    problem = plan.problem
    static = plan.pilot.levels.static
    first = Cost(plan.uses * plan.static.seconds, 0)
    if not (
        training.is_costly(first)
        and training.controls_static(plan.static.rule.order, static.value.numel())
    ):
        return
    integrand = static.integrand
    equation, field = _integrand_equation(problem, integrand), plan.static.field

    def measure(control: Control) -> _StaticTrial:
        controlled = Controlled(integrand, stein_variate(control, equation))
        trial = Static.of(problem, plan.static.rule, pilots.next_label(), controlled)
        return _StaticTrial(
            controlled, control, Cost(plan.uses * trial.seconds_to(plan.static.target), 0)
        )

    rounds = Rounds(pilots.timetable, equation, None, measure, _StaticTrial(None, None, first))
    # The integrand has the symmetry of the ψ that it is made of.
    lattice = terms.lattice if (terms := termwise(problem.psi)) else None
    has_field = lattice and problem.dynamics.has_density and not problem.dynamics.geometry.bounds
    found = (
        rounds.fields(
            widened(lattice, training.FIELD_REACH, windows_of(*problem.trained)) or lattice, field
        )
        if lattice and has_field
        else rounds.improvements(Start(field, lattice=lattice))
    )
    for controlled, field, cost in found:
        better = plan.static._replace(
            control=controlled, field=field, seconds=cost.total / plan.uses
        )
        yield plan._replace(static=better)
