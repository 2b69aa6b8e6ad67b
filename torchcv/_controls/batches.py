"""The rows of the least-squares problems that Gauss–Newton solves."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.generator import Stencil
from ..kernels import jet, sent_like
from .equation import Equation
from .network import Network
from .tempering import tempered

_BATCHES_AT_ONCE, _NUMBERS_AT_ONCE = 5, 2**24
# On a GPU the launches cost more than the rows, up to about so many of them.
_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE = 64, 2**18
_VALIDATION_ROWS = 8192


class Batch(NamedTuple):
    """Each row is for one component of ψ, and sums the same number of consecutive terms."""

    # (channels, terms, features): value, tangents and generator; or the values on the stencil.
    features: Tensor
    # (channels, terms, outputs): a row's residual is Σ readout·output + source.
    readout: Tensor
    source: Tensor

    def split(self, sizes: int | list[int]) -> list[Batch]:
        """Into batches of so many rows."""
        terms, sources = self.features.shape[1] // len(self.source), self.source.split(sizes)
        parts = (each.split([terms * len(s) for s in sources], 1) for each in self[:2])
        return [Batch(*each) for each in zip(*parts, sources, strict=True)]

    def residuals(self, outputs: Tensor) -> Tensor:
        return (outputs * self.readout).sum(0).view(len(self.source), -1).sum(1) + self.source


class Batches:
    """Each state is one row."""

    terms = 1

    def __init__(self, network: Network, equation: Equation, seed: int) -> None:
        self._network, self._equation, self._seed = network, equation, seed
        self.exact = equation.call.derivatives != "finite-difference"
        self.dtype = network.weights[0].dtype if self.exact else torch.float64
        noises = equation.dynamics.noises
        self.channels = noises + 2 if self.exact else 2 * noises + 3

    def usual_rows(self, parameters: int) -> int:
        return max(min(1000 * self._equation.dynamics.size, 4000), 4 * parameters)

    def _most_rows(self) -> int:
        return _NUMBERS_AT_ONCE // (self.channels * self.terms * self._network.features.size)

    def validation_and_fresh(self, rows: int) -> tuple[Batch, Iterator[Batch]]:
        """One batch that is never trained on, and endless others of so many `rows`."""
        on_gpu = self._equation.call.device.type == "cuda"
        count = min(_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE // rows) if on_gpu else 0
        sizes = [rows] * max(1, min(max(count, _BATCHES_AT_ONCE), self._most_rows() // rows))
        checked = min(_VALIDATION_ROWS, max(rows, self._most_rows()))
        validation, *first = self._several(-1, [checked, *(sizes if on_gpu else ())])
        later = (batch for turn in itertools.count() for batch in self._several(turn, sizes))
        return validation, itertools.chain(first, later)

    def _several(self, turn: int, sizes: list[int]) -> list[Batch]:
        seed = self._equation.call.stream("training", self._seed, turn)
        pieces = self._rows(*self.sampled(seed, sum(sizes))).split(sizes)
        return [piece._replace(features=piece.features.contiguous()) for piece in pieces]

    def sampled(self, seed: int, rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The features, their weights, the sources and the rows' weights.

        The features' weights are by channel, term, and output of the network for one component.
        """
        equation, network = self._equation, self._network
        x, weights = tempered(equation.law, equation.draw(seed, rows))
        x = x.to(torch.promote_types(self.dtype, equation.call.dtype))
        drift, noise = equation.drift(x), equation.dynamics.noise(x)
        if self.exact:
            features, channels = self._jets(x, noise, drift)
        else:
            stencil = Stencil(x, drift, noise, equation.resolution)
            features = network.features(stencil.points).transpose(0, 1)
            identity = torch.eye(len(features), dtype=x.dtype, device=x.device)
            channels = stencil.combine(identity.expand(len(x), -1, -1)).T[..., None]
        return features, channels, equation.centred(x), weights

    def _jets(self, x: Tensor, directions: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and how much of each of their channels the generator holds."""
        value, tangents, generated = jet(self._network.features, x, directions, drift)
        features = torch.cat([value[None], tangents.transpose(0, 1), generated[None]])
        return features, torch.eye(len(features), dtype=x.dtype, device=x.device)[:, -1:, None]

    def _rows(self, features: Tensor, channels: Tensor, sources: Tensor, weights: Tensor) -> Batch:
        """Rows take turns among the components."""
        network, (rows, outputs) = self._network, sources.shape
        turns = torch.arange(rows, device=sources.device) % outputs
        component = torch.eye(outputs, dtype=sources.dtype, device=sources.device)[turns]
        factor = component * weights.sqrt()[:, None] / sent_like(self._equation.spread, sources)
        each = (channels[..., None] * factor.repeat_interleave(self.terms, 0)[:, None]).flatten(2)
        batch = Batch(features, each, (factor * sources).sum(1))
        source = batch.residuals(network.linear_part(features)) if network.direct else batch.source
        return Batch(*(part.to(self.dtype) for part in (features, each * network.scale, source)))
