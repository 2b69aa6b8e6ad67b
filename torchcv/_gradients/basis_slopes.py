"""In one or two coordinates: the derivative of the solution on a basis, which needs no density.

The linear solve gives the stationary law as weights ω on its nodes. For a result ωᵀh, with h made of
ψ, the derivative is ωᵀ(δh + δL·Φ) + uᵀ(δg + δL·ψ). Φ solves the Poisson equation for h, and u the
transposed system for the slopes of the result by ψ.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._controls.ansatz.spline import Spline
from .._controls.basis import BasisFit
from .._controls.galerkin import Galerkin
from .._estimators.diffusion import EffectiveDiffusion
from .._structure.boundaries import parameter_turns_a_wall
from ..kernels import beat, phase, sent, sent_like
from .harmonic_slopes import on_growing_harmonics
from .question import Question
from .slopes import Slopes

BASIS, COARSER, TAILS, BETWEEN = "basis", "coarser basis", "tails", "basis, between nodes"
# Errors fall at least like the cells' length, which leaves twice the last change. The change before
# it counts a little, in case the last was small by chance.
_LAST_CHANGE, _EARLIER_CHANGE = 2, 1 / 8
# Where there is no change before it, one is assumed that is far larger than at any order.
_UNSEEN_CHANGE = 4000
# Of an open line: its ends, whose share of the result stands for what lies beyond them.
_EDGE = 0.05


class OnABasis(NamedTuple):
    value: float
    slopes: Slopes


def _integrand(
    question: Question, psi: Spline, x: Tensor, centres: tuple[Tensor, Tensor]
) -> Tensor:
    """h, for the means of f and ψ."""
    problem, dynamics = question.problem, question.problem.dynamics
    if question.is_mean:
        return question.weighted(problem.forward.source(x))
    if question.is_diffusion:
        slopes = lambda: psi.tangents(dynamics, x, torch.zeros_like(x))[1]
        return question.weighted(problem.squares(dynamics.noise(x), slopes)).expand(len(x))
    f, values = problem.adjoint.source(x), psi(x).view(len(x), -1)
    f, values = (
        each - sent_like(centre, x) for each, centre in zip((f, values), centres, strict=True)
    )
    return (f @ sent_like(question.form, x) * values).sum(1)


def _at_the_edges(system: Galerkin) -> Tensor:
    """The nodes beside an end of the grid that is no end of the domain."""
    bounds, found = system.equation.dynamics.geometry.bounds, torch.zeros(len(system.nodes)).bool()
    lows, highs = (each.flatten().isinf() for each in bounds.limits(system.nodes))
    for line in system.grid.lines:
        t = ((system.nodes[:, line.column] - line.centre) / line.scale).asinh()
        place = (t - line.low) / (line.high - line.low)
        if not line.is_periodic:
            found |= (place < _EDGE) & lows[line.column] | (place > 1 - _EDGE) & highs[line.column]
    return found


def _on(question: Question, system: Galerkin, psi: Spline) -> tuple[float, Tensor, float]:
    """The value, its slopes, and the share of it from the grid's edges."""
    problem, device, x, law = question.problem, question.call.device, system.nodes, system.law
    dynamics, psi = problem.dynamics, copy.deepcopy(psi)
    centres = law @ problem.adjoint.source(x), law @ psi(x).view(len(x), -1)
    with torch.enable_grad():
        h = _integrand(question, psi, x, centres)
        by_table = None if question.is_mean else torch.autograd.grad(law @ h, psi.table)[0]
    h = h.detach()
    phi = system.spline_for(h[:, None]).to(device)
    influence = x[:, :0] if by_table is None else system.pulled_back(by_table)
    psi, slopes = psi.to(device), question.parameters.zeros()
    size = question.drift_cost.minibatch(device)
    for y, weights, pulls in zip(
        *(sent(t, device).split(size) for t in (x, law, influence)), strict=True
    ):
        beat()
        with torch.enable_grad():
            drift = dynamics.drift(y)
            total = weights @ (
                _integrand(question, psi, y, centres) + phi.tangents(dynamics, y, drift)[2][:, 0]
            )
            if by_table is not None:
                g = problem.positions(drift) if question.is_diffusion else problem.forward.source(y)
                total = total + ((g + psi.tangents(dynamics, y, drift)[2]) * pulls).sum()
        slopes += question.parameters.slopes(total)
    sizes = (law * (h - law @ h)).abs()
    return (
        float(law @ h),
        slopes,
        float((sizes[_at_the_edges(system)].sum() / sizes.sum()).nan_to_num(0)),
    )


def _first_fit(question: Question) -> BasisFit | None:
    problem = question.problem
    if isinstance(problem, EffectiveDiffusion) and problem.travel.is_pushed:
        return None
    if (fit := BasisFit.first(problem.forward, None)) is None:
        return None
    # A parameter may wake an angle that nothing depends on now, and f may depend on one.
    columns, periods = {line.column for line in fit.grid.lines}, problem.dynamics.geometry.periods
    with torch.enable_grad():
        is_turned = parameter_turns_a_wall(problem.structure)
    return None if is_turned or any(p for i, p in enumerate(periods) if i not in columns) else fit


def _on_growing_splines(question: Question) -> Iterator[tuple[float, Tensor, Tensor, bool]]:
    """The value, its slopes, their part from the edges, and whether the errors have begun to fall."""
    fit = _first_fit(question)
    while fit is not None:
        system, solution = fit.sides[0]
        with phase("differentiating on a basis"):
            value, slopes, edges = _on(question, system, solution.psi)
        yield value, slopes, edges * slopes, fit.is_converging
        fit = fit.finer()


def on_growing_bases(question: Question) -> Iterator[OnABasis]:
    """From the second grid on, for as long as there is a finer one. Nothing if no grid serves."""
    splines, harmonics = _on_growing_splines(question), on_growing_harmonics(question)
    for levels, unseen in ((splines, TAILS), (harmonics, BETWEEN)):
        earlier = list[Tensor]()
        for value, slopes, missed, is_converging in levels:
            if earlier and is_converging:
                change = slopes - earlier[-1]
                before = earlier[-1] - earlier[-2] if len(earlier) > 1 else _UNSEEN_CHANGE * change
                biases = {
                    BASIS: _LAST_CHANGE * change,
                    COARSER: _EARLIER_CHANGE * before,
                    unseen: missed,
                }
                yield OnABasis(value, Slopes(slopes, biases).mapped(lambda row: row[None]))
            earlier.append(slopes)
