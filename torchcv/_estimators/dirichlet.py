"""Forms of the static integrand with the same mean for any control, and far less variance.

With r = g + Lψ and t = σᵀ∇ψ, the product fψ is traded for squares of slopes and for products with
the residuals. Slopes are local, so for a sum over N sites their variance falls like 1/N.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._controls.equation import Equation, termwise
from .._dynamics.kinetic import Kinetic
from .._foundation.functions import Function, gradient
from .._structure.filled_basins import MOST_SHIFTS
from .pairing import Pairing
from .problem import Factors, Problem

Form = Callable[[Problem, Tensor], tuple[Tensor, Factors]]
# Of its spread: what may be left of a source that counts as linear in the momenta.
_LINEAR = 1e-3


def is_square(problem: Problem) -> bool:
    """Whether only the symmetric part of ρ(g, g) is wanted."""
    pair = problem.pair
    if problem.psi is None or problem.forward.source is not problem.adjoint.source:
        return False
    return isinstance(pair, Pairing) and (
        pair.entries != "all" or bool(pair.symmetrised) or problem.widths[0] == 1
    )


def of_a_square(problem: Problem, x: Tensor) -> tuple[Tensor, Factors]:
    """Adds L(ψ²)/2, which needs no density: ½|t|² + (ψ + ψ*)r."""
    assert problem.psi is not None
    psi, slopes, generated = problem.forward.tangents(problem.psi, x)
    right = problem.forward.centred(x) + generated
    psi_adjoint = torch.zeros_like(psi) if problem.psi_adjoint is None else problem.psi_adjoint(x)
    return problem.pair(slopes, slopes).sum(1) / 2, Factors(right, psi, psi_adjoint, right)


def _slopes(function: Function, x: Tensor, outputs: int) -> Tensor:
    """(K, size, outputs)."""
    return torch.stack([gradient(lambda y, i=i: function(y)[:, i], x) for i in range(outputs)], 2)  # type: ignore[misc]


def _bracket(problem: Problem, x: Tensor, adjoint_slopes: Tensor, slopes: Tensor) -> Tensor:
    """Its mean is that of ψ* times the Hamiltonian part of Lψ, a magnetic field's included."""
    dynamics, pair = problem.dynamics, problem.pair
    assert isinstance(dynamics, Kinetic)
    (adjoint_by_q, adjoint_by_p), (by_q, by_p) = adjoint_slopes.chunk(2, 1), slopes.chunk(2, 1)
    if (turning := dynamics.turning_at(x[:, : dynamics.dim])) is not None:
        by_q = by_q + turning @ by_p
    terms = pair(adjoint_by_p, by_q) - pair(adjoint_by_q, by_p)
    return terms.sum(1) / dynamics.common_beta(slopes)


def of_two_sides(problem: Problem, x: Tensor) -> tuple[Tensor, Factors]:
    """Adds ψ·Sψ* + ½t*·t, for the symmetric part S of L. If L = S that gives ½t*·t + r*ψ + ψ*r.

    With momenta, the rest of L is a Poisson bracket, which moves onto the slopes as well.
    """
    forward, adjoint, (m, n, _) = problem.forward, problem.adjoint, problem.widths
    assert problem.psi is not None and problem.psi_adjoint is not None
    has_momenta = problem.dynamics.has_momenta
    drift = None if has_momenta else (forward.drift(x) + adjoint.drift(x)) / 2
    psi, tangents, generated = forward.tangents(problem.psi, x)
    psi_adjoint, adjoint_tangents, shaken = adjoint.tangents(problem.psi_adjoint, x, drift)
    squares = problem.pair(adjoint_tangents, tangents).sum(1) / 2
    if has_momenta:
        slopes = _slopes(problem.psi_adjoint, x, m), _slopes(problem.psi, x, n)
        squares = squares - _bracket(problem, x, *slopes)
    first, right = adjoint.centred(x) + shaken, forward.centred(x) + generated
    return squares, Factors(first, psi, psi_adjoint, right)


def _as_current(equation: Equation, x: Tensor) -> tuple[Tensor, Tensor]:
    """The c, (K, dim, n), and the rest, for which the source is p·c(q) + rest."""
    (q, p), source = x.chunk(2, 1), equation.source
    carried = _slopes(source.function, torch.cat([q, torch.zeros_like(p)], 1), source.size).chunk(
        2, 1
    )[1]
    return carried, equation.centred(x) - (p[..., None] * carried).sum(1)


def _is_current(equation: Equation) -> bool:
    rest = _as_current(equation, equation.structure.states[:8])[1]
    return bool((rest.std(0) <= _LINEAR * equation.source.spread).all())


def of_currents(problem: Problem, x: Tensor) -> tuple[Tensor, Factors]:
    """fψ + ψ*g + ψ*Lψ, with each moved onto the slopes. Nothing is left that is not local.

    That takes f and g linear in the momenta; what of them is not stays a product.
    """
    dynamics, pair, (m, n, _) = problem.dynamics, problem.pair, problem.widths
    assert problem.psi is not None and problem.psi_adjoint is not None
    (f, f_rest), (g, g_rest) = (_as_current(each, x) for each in (problem.adjoint, problem.forward))
    slopes = _slopes(problem.psi_adjoint, x, m), _slopes(problem.psi, x, n)
    adjoint_by_p, by_p = (each[:, dynamics.dim :] for each in slopes)
    kicks = dynamics.own_noise(x)
    assert kicks is not None
    carried = dynamics.thermal_spread(x).square()[:, None] * (pair(f, by_p) + pair(adjoint_by_p, g))
    shaken = kicks.square()[..., None] / 2 * pair(adjoint_by_p, by_p)
    squares = (carried - shaken).sum(1) + _bracket(problem, x, *slopes)
    return squares, Factors(f_rest, problem.psi(x), problem.psi_adjoint(x), g_rest)


def of_the_energy(problem: Problem, x: Tensor) -> tuple[Tensor, Factors]:
    """fψ + ψ*g − ½t*·t, for reversible dynamics. Where ψ is large, it multiplies no residual."""
    assert problem.psi is not None and problem.psi_adjoint is not None
    psi, tangents, _ = problem.forward.tangents(problem.psi, x)
    psi_adjoint, adjoint_tangents, _ = problem.adjoint.tangents(problem.psi_adjoint, x)
    factors = Factors(problem.adjoint.centred(x), psi, psi_adjoint, problem.forward.centred(x))
    return -problem.pair(adjoint_tangents, tangents).sum(1) / 2, factors


def best_form(problem: Problem) -> Form:
    """What takes the place of `Problem.static_terms`."""
    dynamics = problem.dynamics
    # A wall would add a term of its own where it turns the momenta.
    is_bounced = dynamics.has_momenta and dynamics.geometry.bounds
    has_both = problem.variate == "combined" and not is_bounced
    if problem.has_squares:
        return Problem.static_terms
    if jumps := problem.jumps:
        # The slopes are largest on the barriers, so points have to be copied onto all of those.
        basins = problem.survey.basins
        is_covered = basins and basins.is_like.all() and len(jumps.flows) <= MOST_SHIFTS
        is_energy = has_both and jumps.crossings.is_bound and is_covered
        return of_the_energy if is_energy else Problem.static_terms
    # This form's own variance is a little larger, but a local field can cancel all of it.
    is_lattice = isinstance(dynamics, Kinetic) and dynamics.is_diagonal and termwise(problem.psi)
    if has_both and is_lattice and all(map(_is_current, (problem.forward, problem.adjoint))):
        return of_currents
    if is_square(problem):
        return of_a_square
    return of_two_sides if has_both else Problem.static_terms
