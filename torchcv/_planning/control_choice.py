"""Trains a control in rounds, with pilots between them, for as long as that pays."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from .._controls.building import default_hidden, untrained_control
from .._controls.control import Control, trained_size
from .._controls.network import Network
from .._controls.training import Trainer, trainable_sides, warm_copy
from .._estimators import gradient
from .._estimators.problem import Problem
from .._foundation.clock import OutOfTime
from .decisions import budget, training
from .pilots import Pilots, Plan
from .placement import pilot_seconds


def best_plan(pilots: Pilots, plain: Problem, given: Control | None) -> Plan:
    best = pilots.plan(plain.with_control(given))
    with contextlib.suppress(OutOfTime), pilots.until(budget.end_of_training):
        for better in _improvements(pilots, plain, best, given):
            best = better
    return best


def _improvements(
    pilots: Pilots, plain: Problem, best: Plan, given: Control | None
) -> Iterator[Plan]:
    thetas = gradient.parameters(plain)
    # A gradient needs a good control even where the value does not.
    for_gradient = bool(thetas) and gradient.obstacle(plain, thetas) is None
    if given is not None and not for_gradient and training.is_costly(best.cost):
        best = min(best, pilots.plan(plain), key=lambda plan: plan.cost.total)
        yield best
    wanted = training.is_costly(best.cost) or (for_gradient and not _gives_gradient(best))
    if not (wanted and training.can_train(plain.dynamics.size)):
        return
    if not pilots.all_past(budget.LAST_TRAINING_START):
        control = _starting_control(plain, given, for_gradient)
        yield from _trained(pilots, plain, best, control, for_gradient)


def _gives_gradient(plan: Plan) -> bool:
    combined = plan.problem.variate == "combined"
    return combined and gradient.residual_size(plan.problem) < training.GRADIENT_RESIDUAL


def _starting_control(plain: Problem, given: Control | None, for_gradient: bool) -> Control:
    equations, size = (plain.forward, plain.adjoint), plain.dynamics.size
    if given is not None and trained_size(given) == size and isinstance(given.psi, Network):
        return warm_copy(given, equations)
    hidden = training.first_widths(default_hidden(plain.forward), size, for_gradient)
    return untrained_control(*equations, hidden, "tanh", None)


def _trained(
    pilots: Pilots, plain: Problem, best: Plan, control: Control, for_gradient: bool
) -> Iterator[Plan]:
    equations = plain.forward, plain.adjoint
    trainer, progress = (
        Trainer(control, equations),
        training.Progress(best.cost.dynamic, pilot=pilot_seconds(plain)),
    )
    while not progress.is_stuck:
        steps, before = progress.round_steps(trainer.step_seconds), trainer.loss
        trainer.run(steps, lambda: pilots.past(budget.END_OF_PLANNING))
        loss_ratio = trainer.loss / before if before else 1.0
        progress = progress.after_round(steps * trainer.step_seconds, loss_ratio)
        if not progress.needs_pilot and not pilots.all_past(budget.LAST_SKIPPED_PILOT):
            continue
        # The control goes on changing, so a plan holds a copy.
        plan = pilots.plan(plain.with_control(warm_copy(control, equations)))
        if for_gradient or plan.cost.total < best.cost.total:
            best = plan
            yield best
        progress = progress.after_pilot(plan.cost)
        paid = progress.has_paid(plan.cost, best.cost)
        if for_gradient:
            done = paid and _gives_gradient(plan)
        else:
            done = paid or training.cannot_pay(plan.cost, best.cost)
        if done or pilots.all_past(budget.LAST_ROUND_START):
            break
        if not progress.gaining and _widen(control, plain):
            trainer = Trainer(control, equations)
        elif not progress.gaining:
            progress = progress.after_stall()


def _widen(control: Control, plain: Problem) -> bool:
    networks = [module for module, _ in trainable_sides(control) if isinstance(module, Network)]
    first = networks[0]
    width = training.wider(first.hidden, first.features.size, len(first.scale))
    if width is None:
        return False
    for network in networks:
        network.widen([width] * len(network.hidden), plain.call.stream("wider", width))
    return True
