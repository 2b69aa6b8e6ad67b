"""Decides whether to train a control, how far, and how wide."""

from __future__ import annotations

import math

from .._controls.building import default_hidden, untrained_control
from .._controls.control import Control
from .._controls.network import Network
from .._controls.training import Trainer, trainable_sides, warm_copy
from . import gradient
from .planner import Plan, Planner
from .problem import Problem

# About what compiling a control's kernels and a first round of training cost.
_LEAST_TRAINING_SECONDS = 1.5
# The relative residual that a gradient is trained to; its error is of first order in that.
_GRADIENT_RESIDUAL = 0.035
_WIDTHS = (15, 24, 32, 44)
_MOST_PARAMETERS, _MOST_TRAINED_SIZE = 2400, 40


def best_plan(planner: Planner, plain: Problem, given: Control | None) -> Plan:
    thetas = gradient.parameters(plain)
    # A gradient needs a good control even where the value does not.
    for_gradient = bool(thetas) and gradient.obstacle(plain, thetas) is None
    best = planner.pilot(plain.with_control(given))
    if given is not None and not for_gradient and best.seconds > _LEAST_TRAINING_SECONDS:
        best = min(best, planner.pilot(plain), key=lambda plan: plan.seconds)
    wanted = best.seconds > _LEAST_TRAINING_SECONDS or (for_gradient and not _gives_gradient(best))
    if not wanted or plain.system._size > _MOST_TRAINED_SIZE or planner.all_past(0.5):
        return best
    return _trained(
        planner, plain, best, _starting_control(plain, given, for_gradient), for_gradient
    )


def _gives_gradient(plan: Plan) -> bool:
    combined = plan.problem.variate == "combined"
    return combined and gradient.residual_size(plan.problem) < _GRADIENT_RESIDUAL


def _starting_control(plain: Problem, given: Control | None, for_gradient: bool) -> Control:
    equations = plain.forward, plain.adjoint
    if given is not None and given._size == plain.system._size and isinstance(given.psi, Network):
        return warm_copy(given, equations)
    # Beyond two dimensions, the narrowest network stalls short of what a gradient needs.
    least = _WIDTHS[1] if for_gradient and plain.system._size > 2 else 0
    hidden = [max(width, least) for width in default_hidden(plain.forward)]
    return untrained_control(*equations, hidden, "tanh", None)


def _trained(
    planner: Planner, plain: Problem, best: Plan, control: Control, for_gradient: bool
) -> Plan:
    """Trains in rounds, until what is left to save is less than what training has cost."""
    equations = plain.forward, plain.adjoint
    trainer, spent, stalls = Trainer(control, equations), 0.0, 0
    last, expected = math.inf, best.dynamic_seconds
    while True:
        steps, before = max(20, round(0.4 * spent / trainer.step_seconds)), trainer.loss
        trainer.run(steps, lambda: planner.past(0.6))
        spent += steps * trainer.step_seconds
        gaining = trainer.loss < 0.6 * before
        # The variance goes like the square of the loss; skip a pilot that would only say go on.
        expected *= (trainer.loss / before) ** 2 if gaining else 1
        if gaining and expected > 4 * spent and not planner.all_past(0.4):
            continue
        # The control goes on changing, so a plan holds a copy.
        plan = planner.pilot(plain.with_control(warm_copy(control, equations)))
        if for_gradient or plan.seconds < best.seconds:
            best = plan
        gaining |= plan.dynamic_seconds < 0.5 * last
        last = expected = plan.dynamic_seconds
        cheap = min(last, best.seconds) < max(
            (0.7 if gaining else 2) * spent, 0.3 * plan.static_seconds
        )
        done = (
            (cheap and _gives_gradient(plan))
            if for_gradient
            else (cheap or plan.static_seconds > best.seconds)
        )
        if done or planner.all_past(0.55):
            return best
        if not gaining and _widen(control, plain):
            trainer = Trainer(control, equations)
        elif not gaining and (stalls := stalls + 1) > 1:
            return best


def _widen(control: Control, plain: Problem) -> bool:
    networks = [module for module, _ in trainable_sides(control) if isinstance(module, Network)]
    first = networks[0]
    width = next((width for width in _WIDTHS if width > 1.15 * max(first.hidden, default=99)), None)
    if width is None or len(first.hidden) > 2:
        return False
    if width * (width + first.features.size + len(first.scale) + 2) > _MOST_PARAMETERS:
        return False
    for network in networks:
        network.widen([width] * len(network.hidden), plain.call.stream("wider", width))
    return True
