"""For periodic positions with momenta: the derivative of the solution on waves and polynomials.

Let φ solve the adjoint equation for f, weighted as the result's entries are. Then ⟨f, ψ⟩ + ⟨φ, g + Lψ⟩
is the result, and is stationary in ψ and in φ. So its derivative with both held is the result's.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._controls.ansatz.fourier_hermite import FourierHermite
from .._controls.between_nodes import misfits
from .._controls.collocation import Collocation, Unsolved
from .._controls.harmonics import Harmonics
from .._foundation.seeds import fixed_normals
from ..kernels import phase
from .question import Question

# From grid to grid the cells grow, and the share of its source that a solve leaves falls, by these
# factors. So the change between two shows the coarser one's errors of both kinds.
_GROWTH, _TIGHTENING, _FIRST_UNSOLVED = 1.4, 0.1, 1e-2
_FIRST_JUDGED, _PROJECTIONS = 2, 3


class _Level:
    """The solve on one grid."""

    solutions: list[FourierHermite]

    def __init__(
        self, question: Question, grid: Harmonics, unsolved: float, coarser: _Level | None
    ) -> None:
        problem, device = question.problem, question.call.device
        self._question, self._system, self._form = question, Collocation(grid), question.form.cpu()
        functions = problem.adjoint.source, problem.forward.source
        with torch.enable_grad():
            own = grid.parts(device)
            fields = {each: own.centred(grid.field(each, device)) for each in set(functions)}
            self._sources = [(each, fields[each]) for each in functions]
            f, g = self._form.T @ fields[functions[0]], fields[functions[1]]
        guesses = map(grid.field_of, coarser.solutions if coarser else (None, None))
        self._psi = self._system.solution(g.detach(), False, unsolved, next(guesses))
        self._phi = self._system.solution(f.detach(), True, unsolved, next(guesses))
        with torch.enable_grad():
            total = (own.weights * (f * self._psi + self._phi * g)).sum()
            total = total + grid.form(own, self._phi, self._psi)
        self.value, self.slopes = float(total.detach()), question.parameters.slopes(total)
        self.solutions = [grid.function(each, g.shape[-2:-1]) for each in (self._psi, self._phi)]

    def missed(self) -> tuple[float, Tensor]:
        """From between the nodes: the share of the value, and about what each slope lacks."""
        question, system, psi, phi = self._question, self._system, self._psi, self._phi
        energy = float(system.energy(psi).sqrt() @ system.energy(phi).sqrt())
        # Of what multiplies each source in the result.
        sizes = torch.cat([system.mean(each.square()).sqrt() for each in (self._form @ psi, phi)])
        with torch.enable_grad():
            found = misfits(system.grid, self._sources, question.call.device)
            sources = torch.cat(found.sources, 1) * found.weights.sqrt()[:, None] * sizes
            columns = torch.cat([found.system * 2 * energy / len(sources) ** 0.5, sources], 1)
            # Under random signs, a sum's slope is about the norm of the slopes of its terms.
            sums = list(fixed_normals(_PROJECTIONS, columns.numel()) @ columns.flatten())
        own = torch.stack([question.parameters.slopes(each) for each in sums])
        share = found.share + float((found.sizes @ sizes / energy).nan_to_num(0))
        return share, own.square().mean(0).sqrt() + share * self.slopes.abs()


def on_growing_harmonics(question: Question) -> Iterator[tuple[float, Tensor, Tensor, bool]]:
    """On each grid that serves: the value, its slopes, what they may lack from between the nodes,
    and whether that has been looked at."""
    if question.is_mean or not (grid := Harmonics.of(question.problem.survey)):
        return
    grids, level = [], None
    while not grid.is_too_large(question.problem.widths[1]):
        grids.append(grid)
        # A parameter may wake what the value has no need of, so every axis grows.
        grid = grid.with_cells([_GROWTH * count for count in grid.cells])
    if len(grids) <= _FIRST_JUDGED or not question.knows_the_law:
        return
    for number, grid in enumerate(grids):
        # The changes between the first grids say too little to be worth the look.
        is_judged = number >= _FIRST_JUDGED
        try:
            with phase("differentiating on a basis"):
                level = _Level(question, grid, _FIRST_UNSOLVED * _TIGHTENING**number, level)
                share, missed = level.missed() if is_judged else (0, level.slopes)
        except Unsolved:
            return
        if not share < question.call.grad_rtol:
            return
        yield level.value, level.slopes, missed, is_judged
