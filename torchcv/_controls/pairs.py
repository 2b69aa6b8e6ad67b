"""Fits a sum over pairs by one linear solve, for Brownian fluids, mixtures and polymers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .._foundation.precision import ROUNDING
from .._foundation.sizes import numbers_at_once
from .._schemes.catalogue import scheme_for
from .._schemes.rates import rates_of
from .._structure.particles import AXES_OF_SPACE, find_particles, pair_kinds
from ..kernels import Map, sent
from .ansatz.backflow import Backflow
from .ansatz.pair_sum import PairSum, PairTerm
from .ansatz.radial import Radial, gaps, times
from .building import control_of, sides_to_solve
from .control import Control
from .equation import Equation
from .regression import LEAST_STATES, covariance, regression

_COEFFICIENTS = 8
# The reach takes in so many neighbours, the first two shells of a liquid.
_NEIGHBOURS = 18
_STATES_PER_COORDINATE, _LEAST_SLOPE_STATES = 4, 128
# The most slopes in a whole fit, and at one state, whose slopes the static term's kernel must hold.
_FITTED_SLOPES, _MOST_SLOPES = 2**19, 2**15
# So many of the closest pairs show how steeply their distances end.
_CLOSEST = 32
# A pair adds to so many outputs at most, as to both its particles' positions.
_MOST_SLOTS = 12
# Of the source's variance: what the drift must explain, and what a monomial must.
_BY_THE_DRIFT, _BY_A_MONOMIAL = 0.5, 0.05
# Larger coefficients than this ridge allows would cancel in float32.
_RIDGE = 1e-9
# A residual that decays between two reads acts as if it lasted this share of the fastest time.
_SEEMING_TIME = 1 / 6


class _PairKind(NamedTuple):
    """Pairs that share their radial functions."""

    ends: Tensor
    radial: Radial


def _ends(particles: Tensor, pairs: Tensor) -> Tensor:
    return particles[pairs].mT


def _kinds(equation: Equation, particles: Tensor, box: list[float]) -> Iterator[_PairKind]:
    """With lengths from the distances at typical states."""
    structure, count = equation.structure, len(particles)
    x = structure.states[: max(1, numbers_at_once(structure.states.device) // (8 * count**2))]
    every = torch.cartesian_prod(*[torch.arange(count)] * 2).T
    squares = gaps(x, _ends(particles, every), box)[1].unflatten(1, (count, count))
    ranked = squares.sort().values.flatten(0, 1).median(0).values.sqrt().tolist()
    reach = min([side / 2 for side in box if side] + ranked[_NEIGHBOURS:][:1]) if any(box) else 0
    for pairs in pair_kinds(structure, particles):
        t = (radial := Radial(ranked[1], reach)).variable(squares[:, pairs[0], pairs[1]])[0]
        if (high := float(t.max())) > (low := max(float(t.min()), 0)):
            yield _PairKind(_ends(particles, pairs), radial._replace(low=low, high=high))


def _differences(ends: Tensor, ways: Tensor) -> Tensor:
    """(axes, pairs, outputs), without rounding."""
    weights = ways[ends[0]] - ways[ends[1]]
    return weights * (weights.abs() > ROUNDING * ways.abs().amax(0))


def _backflow(kinds: list[_PairKind], particles: Tensor, ways: Tensor) -> Backflow | None:
    """For the same `ways` as the vector terms. Each output has sums of its own, so they must be few."""
    pairs = torch.triu_indices(len(particles), len(particles), 1)
    weights = _differences(_ends(particles, pairs), ways).permute(2, 0, 1)
    is_used, radial = weights.any(2), max((k.radial for k in kinds), key=lambda each: each.high)
    if not (radial.reach and is_used.any(1).all() and is_used.sum() <= AXES_OF_SPACE):
        return None
    axes, chosen = [each.nonzero()[:, 0].tolist() for each in is_used], weights.any(0).any(0)
    tensors = particles, pairs[:, chosen], weights[is_used][:, chosen]
    return Backflow(radial, axes, *tensors, ways.new_zeros(_COEFFICIENTS))


def _vector_terms(kinds: list[_PairKind], ways: Tensor) -> Iterator[PairTerm]:
    """A source A·b has ψ = A·χ, where each pair moves its particles' χ along its gap, by their mobilities.

    `ways` is A times those, (dim, outputs). Pairs that move alike add nothing, and are left out.
    """
    for ends, radial in kinds:
        weights = _differences(ends, ways)
        used = weights.any(0)
        if 0 < (slots := int(used.sum(1).max())) <= _MOST_SLOTS:
            pairs, axes = used.any(1), weights.any(2).any(1).nonzero()[:, 0]
            outputs = used[pairs].int().argsort(dim=1, descending=True, stable=True)[:, :slots]
            weights = weights[axes][:, pairs].take_along_dim(outputs[None], 2).permute(2, 0, 1)
            tensors = ends[..., pairs], weights, outputs.T, ways.new_zeros(_COEFFICIENTS)
            yield PairTerm(radial, axes[:, None].tolist(), *tensors)


def _tensor_terms(
    kinds: list[_PairKind], box: list[float], x: Tensor, source: Tensor
) -> Iterator[PairTerm]:
    """Scalars and tensors, for each component of the `source` that a sum of their kind resembles."""
    monomials = [(), *itertools.combinations_with_replacement(range(len(box)), 2)]

    def sums(y: Tensor, ends: Tensor, radial: Radial) -> Tensor:
        gap, square = gaps(y, ends, box)
        t = radial.variable(square)[0].clamp_min(0)
        powers = t[..., None].expand(-1, -1, _COEFFICIENTS).cumprod(-1)
        return torch.stack([times(torch.ones_like(t), gap, each) for each in monomials], 1) @ powers

    pieces = x.split(
        max(1, numbers_at_once(x.device) // (_COEFFICIENTS * max(k.ends.shape[2] for k in kinds)))
    )
    found = torch.cat([torch.cat([sums(y, *kind) for kind in kinds], 2) for y in pieces])
    for monomial, columns in zip(monomials, found.unbind(1), strict=True):
        left = regression(covariance(columns, source), columns.shape[1])[1]
        is_varied = source.std(0).cpu() > 0
        for output in ((left < 1 - _BY_A_MONOMIAL) & is_varied).nonzero()[:, 0].tolist():
            for ends, radial in kinds:
                ones = torch.ones(1, 1, ends.shape[2], dtype=torch.float64)
                tensors = ends, ones, output * ones[0].long(), ones.new_zeros(_COEFFICIENTS)
                yield PairTerm(radial, [monomial], *tensors)


def _squeezed(term: PairTerm, box: list[float], x: Tensor) -> Tensor:
    """The states with the closest pairs, and those closer still by up to twice their spread.

    Trajectories meet far more states than a fit does, and a polynomial soon runs away there.
    """
    ends, (gap, square) = term.ends.to(x.device), gaps(x, term.ends, box)
    closest, places = square.flatten().sqrt().topk(_CLOSEST, largest=False)
    states, pairs = places // square.shape[1], places % square.shape[1]
    beyond = torch.linspace(0, 2, _CLOSEST).to(x) * (closest[-1] - closest[0])
    shares = (closest[0] - beyond).clamp_min(0) / closest - 1
    moves = torch.stack([each[states, pairs] * shares for each in gap], 1)
    return x[states].scatter_add(1, ends[0][:, pairs].T, moves)


def _fit(psi: PairSum, equation: Equation, x: Tensor, ways: Tensor | None) -> float:
    """Returns what is left of the source's variance.

    If that is A·b with these `ways` and the dynamics is reversible, ½E|σᵀ(A + ∇ψ)|² exceeds its least
    value by ρ(r, r), on which the trajectories' noise depends. Otherwise it takes the residual alone.
    """
    dynamics, units = equation.dynamics, sent(equation.spread, x.device)
    if ways is not None:
        x = x[: max(_LEAST_SLOPE_STATES, _FITTED_SLOPES // ways.numel())]
    # Only their slopes count, and all of a kind as much as one state does.
    rare = [_squeezed(term, psi.box, x) for term in psi.terms if ways is not None]
    count, x = len(x), torch.cat([x, *rare])
    scale = torch.cat([x.new_ones(count), x.new_full([len(x) - count], _CLOSEST**-0.5)])[:, None]

    def derivatives(y: Tensor) -> list[Tensor]:
        _, slopes, generated = equation.tangents(psi, y)
        return [generated, slopes.flatten(1)][: 1 + (ways is not None)]

    def rows(generated: Tensor, slopes: Tensor | None = None) -> Tensor:
        parts = [generated[:count] - generated[:count].mean(0)]
        if slopes is not None:
            rate = rates_of(equation.structure, scheme_for(dynamics)).fastest / _SEEMING_TIME
            parts.append((rate / 2) ** 0.5 * (scale * slopes.flatten(1)).reshape(-1, len(units)))
        return (torch.cat(parts) / units).flatten()

    # One kernel serves all columns, since it reads the coefficients as it runs.
    kernel = Map(
        derivatives,
        dynamics.size,
        x[:0, 0],
        "torch" if equation.call.backend == "torch" else "auto",
    )
    columns = []
    for own, place in itertools.product(psi.coefficients, range(_COEFFICIENTS)):
        own[place].fill_(1)
        columns.append(rows(*kernel(x)))
        own.zero_()
    shaken = (
        None if ways is None else (dynamics.noise(x) @ sent(ways, x.device)).expand(len(x), -1, -1)
    )
    matrix = torch.stack([*columns, rows(equation.source(x), shaken)])
    weights = sent(regression((matrix @ matrix.T).cpu(), len(columns), _RIDGE)[0][:, 0], x.device)
    for own, found in zip(psi.coefficients, weights.split(_COEFFICIENTS), strict=True):
        own.copy_(found)
    residuals = matrix[:, : count * len(units)]
    return float(
        (weights @ residuals[:-1] + residuals[-1]).square().sum() / residuals[-1].square().sum()
    )


def _solved(
    equation: Equation, particles: Tensor, with_backflow: bool
) -> tuple[PairSum, float] | None:
    call, dynamics, structure = equation.call, equation.dynamics, equation.structure
    box = [dynamics.geometry.periods[i] for i in particles[0].tolist()]
    if not (kinds := list(_kinds(equation, particles, box))):
        return None
    count = max(LEAST_STATES, _STATES_PER_COORDINATE * dynamics.size)
    x = equation.draw(call.stream("pairs", equation.adjoint), count)
    source = equation.source(x)
    ways, left = regression(covariance(equation.drift(x), source), dynamics.size)
    ways, is_vector = -ways, left < _BY_THE_DRIFT
    mobilities = dynamics.diffusivity(structure.states).mean(0)
    moved = ways * is_vector * (mobilities / mobilities.max())[:, None]
    terms = [*_vector_terms(kinds, moved)]
    backflow = _backflow(kinds, particles, moved) if with_backflow else None
    if with_backflow and backflow is None:
        return None
    is_exact = bool((left < ROUNDING).all())
    if not is_exact and equation.source.size <= AXES_OF_SPACE**2:
        terms += _tensor_terms(kinds, box, x, source)
    if not terms:
        return None
    psi = PairSum(terms, box, equation.source.shape, backflow).to(call.device, non_blocking=True)
    loss = _fit(psi, equation, x, ways if is_exact and structure.is_reversible else None)
    # A kernel that need not convert the coefficients sees that both sides have the same.
    return psi.to(call.dtype), loss


def particles_of(equation: Equation) -> Tensor | None:
    """Those that a sum over pairs can serve. With momenta, collisions make the solution rough."""
    dynamics, structure = equation.dynamics, equation.structure
    geometry = dynamics.geometry
    is_plain = equation.coupling is None and not isinstance(dynamics, Frozen)
    if not is_plain or dynamics.has_momenta or geometry.walls or geometry.drive:
        return None
    if (
        dynamics.own_noise(structure.states[:1]) is None
        or dynamics.size * equation.source.size > _MOST_SLOPES
    ):
        return None
    return find_particles(structure)


def pair_control(
    forward: Equation, adjoint: Equation | None, with_backflow: bool = False
) -> tuple[Control, float] | None:
    """Also returns its loss, in the sense of `Trainer.loss`."""
    if (particles := particles_of(forward)) is None:
        return None
    found = {
        side: _solved(side, particles, with_backflow) for side in sides_to_solve(forward, adjoint)
    }
    solved = {side: each for side, each in found.items() if each}
    if len(solved) < len(found):
        return None
    control = control_of(lambda side: solved[side][0], forward, adjoint)
    forward.call.team.copy_weights(control)
    return control, forward.call.team.broadcast(max(loss for _, loss in solved.values()))
