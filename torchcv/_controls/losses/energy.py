"""The error in the energy norm, for reversible dynamics with barriers.

There ψ bends most where μ is least, which the residual loss hardly sees. The loss here is
½E|σᵀ∇ψ|² − 2E[gψ], on points that cover the barriers. It exceeds its least value by exactly the
term that is left to the trajectories.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._foundation.caching import cached
from ..._foundation.seeds import host_generator
from ..._quadrature.finite_volume import FiniteVolumeGenerator
from ..._quadrature.product import ProductRule
from ...kernels import sent
from ..equation import Equation
from ..networks.network import Network
from .residual import Residual
from .rows import Batch, RowForm, lower_gram

# Of the weight that a barrier must have to be crossed as often as it is: lighter points are left out.
_LIGHTEST = 1e-6
# Stands for a shortfall that overflowed.
_WORST = 1e300
# The fewest points in all, by the number of positions, and on each axis over those that resolve μ.
_LEAST_POINTS, _FINER, _TRIED_BASES = {1: 384, 2: 3000, 3: 6000}, 1.25, 128


@cached
def _korobov(quadrature: ProductRule) -> Tensor:
    """A lattice in the unit cube. It is as exact as a grid, but no two points share a coordinate."""
    sides = torch.tensor(quadrature.least_counts, dtype=torch.float64)
    count = max(_LEAST_POINTS[len(sides)], round(_FINER ** len(sides) * float(sides.prod())))
    numbers, powers = torch.arange(count)[:, None], torch.arange(len(sides))

    def places(base: int) -> Tensor:
        return (numbers * (base**powers % count) % count).double() / count

    def spacing(base: int) -> float:
        gaps = places(base)[1:]
        return float((gaps.minimum(1 - gaps) * sides).norm(dim=1).min())

    return places(max(range(1, count // 2, max(1, count // _TRIED_BASES)), key=spacing))


class _Sketch(Residual):
    """Compares ψ with the cells' solution, in the wells and on the barriers alike."""

    _has_offset = False

    @cached_property
    def form(self) -> RowForm:
        return RowForm(self._network, False, self._network.weights[0].dtype, 1)

    def _usual_rows(self) -> int:
        return 4 * self._network.size

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor, Tensor]:
        """The cells, the chance of each, and the solution there."""
        cells = self._equation.survey.finite_volume
        assert cells is not None
        solution = cells.solved(self._equation.source(cells.states))
        chances = (cells.masses + cells.energies(solution).mean(1)).sqrt()
        return (
            cells.states,
            chances,
            (solution / (cells.masses @ solution.square()).sqrt()).nan_to_num(0),
        )

    def sampled(self, seed: int, rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        (states, chances, targets), device = self._solved, self._equation.call.device
        chosen = torch.multinomial(chances, rows, True, generator=host_generator(seed))
        features = self._network.features(sent(states[chosen], device))[None]
        sources = -sent(targets[chosen], device) * self._network.scale
        weights = features.new_full([rows], self._equation.diffusion_time**-2)
        return features, features.new_ones(1, 1, 1), sources, weights


class _Points(NamedTuple):
    """Rows, component after component: the mean square of `slopes` is the energy, and the sum of
    `load` is E[gψ]."""

    slopes: Batch
    load: Batch


class Energy(Residual):
    """ψ must grow by the factor that a barrier slows the dynamics by, and steps that also had to
    find that factor would be tiny. So they fit its shape, and each output takes its best size.

    The loss has no floor on any finite set of points, so a step is judged on the next set.
    """

    # The number of points varies.
    is_replayable = False

    @classmethod
    def across(
        cls, cells: FiniteVolumeGenerator, network: Network, equation: Equation, seed: int
    ) -> Energy:
        loss = cls(network, equation, seed)
        loss._begin(cells)
        return loss

    def _begin(self, cells: FiniteVolumeGenerator) -> None:
        self._cells, self._sources = cells, self._equation.source(cells.states)
        sizes, self._generator = cells.integrals(self._sources), host_generator(self._seed)
        self._sizes, self._in_cells = sizes.where(sizes > 0, 1), self._channels(cells.states)
        # The rows of the load and float64 make a step take about twice as long.
        self._given_rows = 2 * len(self._shifted().slopes.source)
        self._points = self._next = self._shifted()
        # Between two wells on a line a network finds the barrier by itself, and ends up closer.
        if self._equation.dynamics.dim > 1 or not cells.is_two_wells:
            self.sketch = _Sketch(self._network, self._equation, self._seed)
        # A sketch has saturated neurons, which would not move if all were damped alike. Without
        # one, damping them less would let a neuron run off into a step.
        self.own_damping = float(self.sketch is not None)

    @cached_property
    def form(self) -> RowForm:
        return RowForm(self._network, True, torch.float64, 3)

    def _shifted(self) -> _Points:
        """On a new shift of the lattice each time, or a slope would come to hide between its points."""
        cells, rule = self._cells, self._equation.survey.product_rule
        assert rule is not None
        shift = torch.rand(self._equation.dynamics.dim, generator=self._generator)
        x, masses = rule.positions_at((_korobov(rule) + shift) % 1)
        slowness = (
            float(cells.slow.times[0]) / cells.slow.fast_time if len(cells.slow.times) else math.inf
        )
        kept = masses > _LIGHTEST / slowness * masses.max()
        masses, sources = masses[kept] / masses[kept].sum(), self._equation.source(x[kept])
        values, *tangents, _ = self._channels(x[kept])
        noises, shares = len(tangents), masses[:, None] / self._sizes
        roots = (shares * shares.numel() * noises / 2).sqrt().repeat(noises, 1)
        return _Points(
            self._first_order(values.repeat(noises, 1), torch.cat(tangents), 1, roots),
            self._first_order(values, 0 * values, 0, shares * (sources - masses @ sources)),
        )

    def _channels(self, states: Tensor) -> Tensor:
        equation, x = self._equation, sent(states, self._equation.call.device)
        return self._jets(x, equation.dynamics.noise(x), equation.drift(x))[0]

    def _first_order(
        self, values: Tensor, tangents: Tensor, channel: int, weights: Tensor
    ) -> Batch:
        """Rows that read this `channel`, with `weights` of shape (points, components)."""
        scale = self._network.scale
        features = torch.stack([values, tangents, 0 * values]).repeat(1, len(scale), 1)
        readout = features.new_zeros(*features.shape[:2], len(scale))
        readout[channel] = torch.block_diag(*(sent(weights, scale.device) * scale).split(1, 1))
        source = readout.new_zeros(readout.shape[1])
        return Batch(features, readout, source, source.new_empty(len(source), 0))

    def resample(self) -> None:
        self._points, self._next = self._next, self._shifted()

    def _by_output(self, residuals: Tensor, works: Tensor) -> tuple[Tensor, Tensor]:
        """The energy and E[gψ]."""
        outputs = len(self._network.scale)
        energies = residuals.square().view(outputs, -1).sum(1) / len(residuals)
        return energies.clamp_min(1e-300), works.view(outputs, -1).sum(1)

    def _measured(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self._by_output(*(self.form.residuals(weights, part) for part in self._next))

    def _scaled(self, weights: Tensor, factors: Tensor) -> Tensor:
        last, bias = self._network.as_layers(weights := weights.clone())[-1]
        last.mul_(factors[:, None].to(last))
        bias.mul_(factors.to(bias))
        return weights

    def normalised(self, weights: Tensor) -> Tensor:
        sizes = self._network.as_layers(weights)[-1][0].norm(dim=1)
        return self._scaled(weights, 1 / sizes.where(sizes > 0, 1))

    def value(self, weights: Tensor) -> Tensor:
        energies, works = self._measured(weights)
        return -(works.square() / energies).sum()

    def normal_equations(self, weights: Tensor) -> list[Tensor]:
        (residuals, jacobian), (terms, pulls) = (
            self.form.jacobian(weights, x) for x in self._points
        )
        energies, works = self._by_output(residuals, terms)
        pull = pulls.unflatten(1, (len(works), -1)).sum(2) @ (energies / works).nan_to_num(0, 0, 0)
        return [
            self.value(weights),
            lower_gram(jacobian),
            jacobian @ residuals - len(residuals) * pull,
        ]

    def validation(self, weights: Tensor) -> Tensor:
        """ρ(r, r)/ρ(g, g), by the cells."""
        generated = self.form.propagated(weights, self._in_cells).outputs[-1]
        residuals = self._sources + (generated * self._network.scale).cpu()
        # The cells would take a residual that is not finite for none at all.
        shortfall = (self._cells.integrals(residuals) / self._sizes).mean() + 0 * residuals.sum()
        return shortfall.nan_to_num(_WORST, _WORST).to(generated)

    def outcome(self, value: float, recent: Sequence[Tensor]) -> tuple[float, list[Tensor]]:
        """The value is negative, so the shortfall is reported."""
        sized = self._scaled(recent[-1], torch.div(*self._measured(recent[-1])[::-1]))
        return float(self.validation(sized)), [sized]
