"""The dynamics as jumps between wells, whose slow modes no trajectory need have met."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._foundation.seeds import stream
from .._schemes.choice import best_scheme, first_step
from .._schemes.rates import measure_rates
from .._structure.filled_basins import POINTS, FilledBasins
from .._structure.structure import Structure
from ..kernels import Loop, Noise, phase
from .crossings import Crossings

# Trajectories start in each well, and run until so many have crossed each of its links, or
# for so many modelled seconds. A longer wait would be of no use to a result.
_ENOUGH_CROSSED, _SECONDS = 16, 0.2
# A count is lowered and raised by so many of its standard deviations.
_CAUTION, _UNSEEN = 1.5, 3
# An eigenvalue below this share of the largest is rounding.
_LEAST_RATE = 1e-14


def _measured_rates(
    structure: Structure, basins: FilledBasins, links: Tensor, nodes: Tensor
) -> Tensor:
    """Lower and upper bounds on the rates at which trajectories from each link's lighter well cross it."""
    wells, origins = links[:, 1].unique(return_inverse=True)
    starts, scheme = basins.states_in(wells), best_scheme(structure)
    # A rare well may be stiffer than any typical state.
    there = Structure.of(structure.dynamics, starts.roll(1, 0)[:: max(1, len(starts) // 64)])
    dt = min(
        first_step(structure, scheme).dt,
        scheme.usual_step / scheme.pace(measure_rates(scheme, there.states, there.resolution)),
    )
    step, size = scheme.stepper(dt, like := starts[:0, 0]), structure.dynamics.size
    noise = Noise(scheme.draws, matched=True)
    loop = Loop([size + scheme.carried], like, advance=lambda y, z: [step(y, z)], noise=noise)
    carry, rates = loop.carry([scheme.with_carried(starts)]), starts.new_zeros(len(links))
    done, steps, allowed = 0, 64, _SECONDS / (len(starts) * loop.timing().step)
    is_open = torch.ones(len(links), dtype=torch.bool)
    while is_open.any() and (not done or done + steps <= allowed):
        loop.run(carry, seed=stream(0, "wells"), step=done, reads=steps)
        done, steps, x = done + steps, done + steps, loop.parts(carry)[0][:, :size]
        reached = nodes[basins.nearest(x, after_a_climb=True)].where(x.isfinite().all(1), -1)
        crossed = (reached.view(len(wells), -1)[origins] == nodes[links[:, :1]]).sum(1).double()
        share = (crossed - _CAUTION * crossed.sqrt()).clamp_min(0) / POINTS
        rates = rates.maximum(-(-share).log1p() / (done * dt))
        most = (crossed + _UNSEEN * (1 + crossed.sqrt())) / (POINTS * done * dt)
        is_open &= crossed < _ENOUGH_CROSSED
    return torch.stack([rates, most.where(is_open, math.inf)])


@dataclass(frozen=True, eq=False)
class WellJumps:
    """A Markov chain on nodes with these `masses`. Each node is a well, or several that mix fast.

    Attributes:
        ends: the nodes of each link.
        flows: across each link, in either direction.
    """

    crossings: Crossings
    masses: Tensor
    ends: Tensor
    flows: Tensor

    @classmethod
    def of(
        cls,
        structure: Structure,
        basins: FilledBasins,
        mixed: Tensor,
        attempt_time: float,
        timed: bool,
    ) -> WellJumps | None:
        """The `mixed` wells are one node. In the others, the dynamics relaxes in `attempt_time`.

        Unless it is `timed` by trajectories, the lines alone give the rates.
        """
        nodes = torch.arange(len(mixed)).where(~mixed, -1).unique(return_inverse=True)[1]
        links = basins.links[nodes[basins.links].diff()[:, 0] != 0]
        if not len(links):
            return None
        with phase("timing the wells"):
            crossings = Crossings.of(basins, links, structure)
            measured, most = (
                _measured_rates(structure, basins, links, nodes)
                if timed
                else (0 * crossings.rates, crossings.rates)
            )
        if crossings.is_bound:
            rates = measured.maximum(crossings.rates.minimum(most))
        else:
            rates = measured.where(measured > 0, (crossings.rates / attempt_time).minimum(most))
        masses = basins.masses.new_zeros(int(nodes.max()) + 1).index_add(0, nodes, basins.masses)
        flows = (rates * basins.masses[links[:, 1]]).clamp_min(1e-100)
        return cls(crossings, masses.clamp_min(1e-100), nodes[links], flows)

    @property
    def states(self) -> Tensor:
        return self.crossings.states.flatten(0, 2)

    @cached_property
    def _incidence(self) -> Tensor:
        heavy, light = torch.eye(len(self.masses), dtype=torch.float64)[self.ends.T]
        return heavy - light

    @cached_property
    def _modes(self) -> tuple[Tensor, Tensor]:
        """Their times, and as columns their shapes, which have a variance of 1."""
        roots = self.masses.sqrt()
        half = self._incidence * self.flows.sqrt()[:, None] / roots
        varying = torch.linalg.svd(roots[None]).Vh[1:].T
        _, values, turn = torch.linalg.svd(half @ varying, full_matrices=False)
        rates = values.clamp_min(_LEAST_RATE * values[0]).square()
        return 1 / rates, varying @ turn.T / roots[:, None]

    @property
    def _reduced_masses(self) -> Tensor:
        return self.masses[self.ends].reciprocal().sum(1).reciprocal()

    @cached_property
    def times(self) -> Tensor:
        """Of the chain's modes, and then of each link by itself."""
        return torch.cat([self._modes[0], self._reduced_masses / self.flows])

    @cached_property
    def waits(self) -> Tensor:
        """For each of those, the time between two visits to its rarer side."""
        times, shapes = self._modes
        return torch.cat([times * shapes.square().amax(0), 1 / self.flows])

    @property
    def slowest_links(self) -> Tensor:
        return (self._reduced_masses / self.flows).argsort(descending=True)

    @property
    def barriers(self) -> Tensor:
        """The middle of each, the slowest first."""
        shares = self.crossings.shares.sum(2, keepdim=True)
        return (shares * self.crossings.central_lines).sum(1)[self.slowest_links]

    def _weights(self, differences: Tensor) -> Tensor:
        """Of each mode, in functions whose means differ by so much across each link."""
        means = torch.linalg.pinv(self._incidence) @ differences
        return self._modes[1].T @ (self.masses[:, None] * means)

    def amplitudes(self, values: Tensor) -> Tensor:
        """From values at the `states` to rows whose products sum to what the jumps add to ρ.

        Where a link's lines disagree, its barrier may bend. So their spread counts in full.
        """
        differences = self.crossings.differences(values)
        spreads = differences.std(1) * self._reduced_masses.sqrt()[:, None]
        return self.times.sqrt()[:, None] * torch.cat([self._weights(differences.mean(1)), spreads])

    def along_lines(self, values: Tensor) -> Tensor:
        """A bound on what the barriers add to ρ(h, h) for each column h, slowly or not."""
        crossings = self.crossings
        masses = crossings.masses[..., None]
        loads = masses * values.nan_to_num(0, 0, 0).view(*masses.shape[:3], -1)
        loads = loads - masses * loads.sum(1, keepdim=True) / masses.sum(1, keepdim=True)
        by_line = (loads.cumsum(1).square() * crossings.resistances[..., None]).sum(1)
        return self._reduced_masses @ by_line.nan_to_num(0).mean(1)

    def rises(self, values: Tensor) -> Tensor:
        """How much −L⁻¹ of each column rises across each link."""
        (times, shapes), differences = self._modes, self.crossings.differences(values).mean(1)
        return self._incidence @ shapes @ (times[:, None] * self._weights(differences))
