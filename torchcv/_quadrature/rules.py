"""Rules for integrals over μ.

Every rule is randomised and repeated, so that its error is measured and never assumed, whatever
the integrand. Each level has twice the points of the one before.
"""

from __future__ import annotations

import abc
import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.dynamics import Dynamics
from .._foundation.devices import CPU
from .._foundation.functions import Function
from .._foundation.seeds import stream
from .._foundation.sizes import CACHED_NUMBERS
from .._structure.chart import Chart
from ..kernels import beat, eager_seconds

RULES = ("auto", "quadrature", "qmc", "samples")
REPLICATES = 16
# Points whose log-weight is this far below the largest are dropped.
_DEPTH = 60


class Rule(abc.ABC):
    name: str
    # The error falls at least about as fast as the number of points to this power.
    order: float
    # And for a random rule, usually as fast as this.
    usual_order = 0.5
    is_efficient = True
    # Whether the points of several levels may be pooled.
    adds_up = False
    # A rule that corrects a bias also has a second weighting without the correction, and expects
    # this share of the difference between the two to be left.
    weightings, remainder = 1, 0.0
    # The power of its time step with which that bias falls; 0 if it has none.
    bias_order = 0
    # So many points lie on one chain, and in the same well.
    per_draw = 1
    _point_seconds = 5e-7
    _base_points: int

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.piece = max(64, CACHED_NUMBERS // dynamics.size)

    def point_seconds(self, device: torch.device) -> float:
        """Roughly what making one point costs, for planning."""
        return eager_seconds(self._point_seconds, device)

    def size(self, level: int) -> int:
        """About how many points a level has in all."""
        return REPLICATES * self._base_points * 2**level

    def finer(self, times: float) -> Rule:
        """With a time step that is so many times shorter."""
        return self

    def pieces(self, level: int) -> Iterator[range]:
        every = range(self._base_points * 2**level)
        return (every[first : first + self.piece] for first in every[:: self.piece])

    @abc.abstractmethod
    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """One replicate, in pieces of states and weights. The weights are not normalised."""

    def replicates(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The states and weights of each replicate, whole."""
        pieces = self._side_by_side(seed, level, range(REPLICATES), device)
        for _, same_place in itertools.groupby(pieces, lambda piece: piece[0]):
            _, states, weights = zip(*same_place, strict=True)
            yield from zip(torch.cat(states, 1), itertools.repeat(torch.cat(weights)))

    def _weightings(self, weights: Tensor) -> Tensor:
        return weights[None]

    def _watch(self, weights: Tensor, values: Tensor) -> None:  # noqa: B027
        """Sees all terms before they are summed."""

    def mean(self, function: Function, level: int = 0) -> tuple[Tensor, Tensor]:
        """E[function] and its standard error, on the host."""
        sums = self.sums(function, stream(0, "mean"), level, range(REPLICATES), CPU)[:, 0]
        means = sums[:, 1:] / sums[:, :1].mean()
        mean = means.mean(0)
        return mean, (means - mean * sums[:, :1] / sums[:, :1].mean()).std(0) / REPLICATES**0.5

    def sums(
        self, function: Function, seed: int, level: int, replicates: range, device: torch.device
    ) -> Tensor:
        """[Σw, Σw·function] by replicate and weighting."""
        totals: dict[int, Tensor] = {}
        for place, x, weights in self._side_by_side(seed, level, replicates, device):
            beat()
            self._watch(weights, values := function(x.flatten(0, 1)))
            weights = self._weightings(weights)
            masses = weights.sum(1, keepdim=True).expand(len(x), -1, -1)
            sums = torch.cat([masses, weights @ values.unflatten(0, x.shape[:2])], 2)
            totals[place] = totals.get(place, 0) + sums
        return torch.cat(list(totals.values()))

    def _side_by_side(
        self, seed: int, level: int, replicates: range, device: torch.device
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Pieces (replicates, points, size) from the replicate at some place on, and the points' weights."""
        for place, replicate in enumerate(replicates):
            for x, weights in self.points(stream(seed, level, replicate), level, device):
                yield place, x[None], weights

    def product_sums(
        self,
        function: Function,
        copies: Callable[[Tensor], Iterator[tuple[Tensor, Tensor]]],
        seed: int,
        level: int,
        replicates: range,
        device: torch.device,
    ) -> Tensor:
        """The same of all products of two of [1, function], over weighted `copies` of each point."""
        totals: dict[int, Tensor] = {}
        for place, x, weights in self._side_by_side(seed, level, replicates, device):
            beat()
            for y, shares in copies(x.flatten(0, 1)):
                values, own = function(y), weights.repeat(len(x)) * shares[:, 0]
                self._watch(own, values)
                rows = functional.pad(values.T, (0, 0, 1, 0), value=1).unflatten(1, x.shape[:2])
                weighed = self._weightings(own).view(-1, 1, *x.shape[:2]) * rows
                sums = weighed.permute(2, 0, 1, 3).flatten(1, 2) @ rows.permute(1, 2, 0)
                totals[place] = totals.get(place, 0) + sums.view(len(x), self.weightings, -1)
        return torch.cat(list(totals.values()))


class AlongChains(Rule):
    """Its replicates run side by side, since the chains of one would leave a processor idle.

    Chains are independent, so the replicates' spread includes what a chain's points have in common.
    Its levels may be fractions, and their sums may be added.
    """

    name, order, adds_up = "samples", 0.5, True

    @abc.abstractmethod
    def _side_by_side(
        self, seed: int, level: float, replicates: range, device: torch.device
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each piece holds all the `replicates`, so its place is 0."""

    def points(
        self, seed: int, level: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        pieces = self._side_by_side(seed, level, range(1), device)
        return ((x[0], weights) for _, x, weights in pieces)


class WeightedRule(Rule):
    """Its points are not draws of μ, and carry the density in their weights."""

    def __init__(self, chart: Chart, peak: float) -> None:
        super().__init__(chart.dynamics)
        self._chart, self._peak, self._depth = chart, peak, _DEPTH

    def _weighted(self, y: Tensor, log_volume: Tensor) -> tuple[Tensor, Tensor]:
        """From the chart's coordinates to positions and their weights."""
        x = self._chart.positions(y)
        log_weights = (self._chart.log_density(y) - self._peak + log_volume).nan_to_num(-math.inf)
        # Far out a user's function may overflow, so those points move to where it does not.
        matters = log_weights > log_weights.max() - self._depth
        safe = x.index_select(0, log_weights.argmax()[None])
        return torch.where(matters[:, None], x, safe), log_weights.exp() * matters
