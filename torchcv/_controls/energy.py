"""Gauss–Newton in the energy norm, for reversible dynamics with barriers.

There ψ bends most where μ is least, which the residual loss hardly sees. The loss here is
½E|σᵀ∇ψ|² − 2E[gψ], on points that cover the barriers. It exceeds its least value by exactly the
term that is left to the trajectories.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._sampling.cells import Cells
from .._sampling.quadrature import Quadrature
from ..kernels import beat, sent
from .batches import Batch, Batches
from .equation import Equation
from .gauss_newton import GaussNewton, lower_gram
from .network import Network

# Of the weight that a barrier must have to be crossed as often as it is: lighter points are left out.
_LIGHTEST = 1e-6
_SKETCH_STEPS = 40
# Stands for a shortfall that overflowed.
_WORST = 1e300
# In all, by the number of positions; and along each axis, times the nodes that resolve the density.
_LEAST_POINTS, _FINER, _TRIED_BASES = {1: 384, 2: 3000, 3: 6000}, 1.25, 128


def _korobov(quadrature: Quadrature) -> Tensor:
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


class _Sketch(Batches):
    """Rows that compare ψ with the cells' solution, in the wells and on the barriers alike."""

    def __init__(self, network: Network, equation: Equation, seed: int, cells: Cells) -> None:
        super().__init__(network, equation, seed)
        self.exact, self.dtype, self.channels = False, network.weights[0].dtype, 1
        solution = cells.solved(equation.source.call(cells.states))
        self._targets = (solution / (cells.masses @ solution.square()).sqrt()).nan_to_num(0)
        self._states, self._chances = (
            cells.states,
            (cells.masses + cells.energies(solution).mean(1)).sqrt(),
        )

    def usual_rows(self, parameters: int) -> int:
        return 4 * parameters

    def sampled(self, seed: int, rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        generator, device = torch.Generator().manual_seed(seed), self._equation.call.device
        chosen = torch.multinomial(self._chances, rows, True, generator=generator)
        features = self._network.features(sent(self._states[chosen], device))[None]
        sources = -sent(self._targets[chosen], device) * self._network.scale
        weights = features.new_full([rows], self._equation.diffusion_time**-2)
        return features, features.new_ones(1, 1, 1), sources, weights


def _needs_sketch(equation: Equation, cells: Cells) -> bool:
    """Between two wells on a line a network finds the barrier by itself, and ends up closer."""
    return equation.dynamics.dim > 1 or not cells.is_two_wells


def sketch(network: Network, equation: Equation, seed: int, cells: Cells) -> None:
    """Gives an untrained network the shape of the solution, from which the energy leads downhill."""
    if not _needs_sketch(equation, cells):
        return
    optimizer = GaussNewton(network, _Sketch(network, equation, seed, cells), None)
    for _ in range(_SKETCH_STEPS):
        beat()
        optimizer.step()
    optimizer.store(optimizer.weights)


class Energy(NamedTuple):
    """Rows, component after component: the mean square of `slopes` is the energy, and the sum of
    `load` is E[gψ]."""

    slopes: Batch
    load: Batch


class EnergyBatches(Batches):
    """`everywhere` holds the features' channels in the cells, which are not trained on."""

    def __init__(self, network: Network, equation: Equation, seed: int, cells: Cells) -> None:
        super().__init__(network, equation, seed)
        assert equation.law.quadrature is not None
        self.exact, self.dtype, self.channels = True, torch.float64, 3
        self._cells, self._sources = cells, equation.source.call(cells.states)
        sizes, self._quadrature = cells.integrals(self._sources), equation.law.quadrature
        self._sizes, self.everywhere = sizes.where(sizes > 0, 1), self._channels(cells.states)
        self._places = equation.law.remember("lattice", lambda: _korobov(self._quadrature))
        self.is_sketched = _needs_sketch(equation, cells)
        self._generator = torch.Generator().manual_seed(seed)
        self._first = self.shifted().slopes

    def shifted(self) -> Energy:
        """On a new shift of the lattice each time, or a slope would come to hide between its points."""
        cells, shift = self._cells, torch.rand(self._places.shape[1], generator=self._generator)
        x, masses = self._quadrature.positions_at((self._places + shift) % 1)
        slowness = float(cells.times[0]) / cells.fast_time if len(cells.times) else math.inf
        kept = masses > _LIGHTEST / slowness * masses.max()
        masses, sources = masses[kept] / masses[kept].sum(), self._equation.source.call(x[kept])
        values, *tangents, _ = self._channels(x[kept])
        noises, shares = len(tangents), masses[:, None] / self._sizes
        roots = (shares * shares.numel() * noises / 2).sqrt().repeat(noises, 1)
        return Energy(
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
        return Batch(features, readout, readout.new_zeros(readout.shape[1]))

    def usual_rows(self, parameters: int) -> int:
        # The rows of the load and float64 make a step take about twice as long.
        return 2 * len(self._first.source)

    def validation_and_fresh(self, rows: int) -> tuple[Batch, Iterator[Batch]]:
        return self._first, itertools.repeat(self._first)

    def shortfall(self, generated: Tensor) -> Tensor:
        """ρ(r, r)/ρ(g, g) by the cells, from the layers' generator `everywhere`."""
        residuals = self._sources + (generated * self._network.scale).cpu()
        return (
            (self._cells.integrals(residuals) / self._sizes)
            .mean()
            .nan_to_num(_WORST, _WORST)
            .to(generated)
        )


class EnergyGaussNewton(GaussNewton):
    """ψ must grow by the factor that a barrier slows the dynamics by, and steps that also had to
    find that factor would be tiny. So they fit its shape, and each output takes its best size.

    The loss has no floor on any finite set of points, so a step is judged on the next set.
    """

    # The number of points varies.
    replays = False

    def __init__(self, network: Network, batches: EnergyBatches) -> None:
        super().__init__(network, batches, None)
        self._batches, self._outputs = batches, len(network.scale)
        self._points = self._next = batches.shifted()
        # A sketch has saturated neurons, which would not move if all were damped alike. Without
        # one, damping them less would let a neuron run off into a step.
        self._own_damping = float(batches.is_sketched)

    def _take_batch(self) -> None:
        self._points, self._next = self._next, self._batches.shifted()

    def _by_output(self, residuals: Tensor, works: Tensor) -> tuple[Tensor, Tensor]:
        """The energy and E[gψ]."""
        energies = residuals.square().view(self._outputs, -1).sum(1) / len(residuals)
        return energies.clamp_min(1e-300), works.view(self._outputs, -1).sum(1)

    def _measured(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self._by_output(*(self._residuals(weights, part) for part in self._next))

    def _scaled(self, weights: Tensor, factors: Tensor) -> Tensor:
        *_, last, bias = self._shaped(weights := weights.clone())
        last.mul_(factors[:, None].to(last))
        bias.mul_(factors.to(bias))
        return weights

    def load(self) -> Tensor:
        weights = super().load()
        sizes = [*self._shaped(weights)][-2].norm(dim=1)
        self.weights.copy_(self._scaled(weights, 1 / sizes.where(sizes > 0, 1)))
        return weights

    def _loss(self, weights: Tensor, batch: Batch | None) -> Tensor:
        energies, works = self._measured(weights)
        return -(works.square() / energies).sum()

    def _normal_equations(self) -> list[Tensor]:
        (residuals, jacobian), (terms, pulls) = map(self._jacobian, self._points)
        energies, works = self._by_output(residuals, terms)
        inverse_sizes = (energies / works).nan_to_num(0, 0, 0)
        pull = pulls.unflatten(1, (self._outputs, -1)).sum(2) @ inverse_sizes
        normal, slope = lower_gram(jacobian), jacobian @ residuals - len(residuals) * pull
        return [self._loss(self.weights, None), normal, slope, self._dampers(normal)]

    def step(self) -> float:
        """Returns the shortfall after it, which unlike the loss is positive."""
        super().step()
        self._sized = self._scaled(self.weights, torch.div(*self._measured(self.weights)[::-1]))
        return float(self.validation_loss(self._sized))

    def candidates(self) -> list[Tensor]:
        return [self._sized] * 2

    def validation_loss(self, weights: Tensor | None = None) -> Tensor:
        weights = self.weights if weights is None else weights
        return self._batches.shortfall(self._pass(weights, self._batches.everywhere).outputs[-1])
