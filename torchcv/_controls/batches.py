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

_BATCHES_AT_ONCE = 5
# On a GPU the launches cost more than the rows, up to about so many of them.
_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE = 64, 2**18
_VALIDATION_ROWS = 8192


class Batch(NamedTuple):
    """Each state is one row of the least-squares problem, for one component of ψ."""

    # (channels, N, features): value, tangents and generator; or the values on the stencil.
    features: Tensor
    # (channels, N, outputs): the row's residual is Σ readout·output + source.
    readout: Tensor
    source: Tensor


class Batches:
    def __init__(self, network: Network, equation: Equation, seed: int) -> None:
        self._network, self._equation, self._seed = network, equation, seed
        self.exact = equation.call.derivatives != "finite-difference"
        self.dtype = network.weights[0].dtype if self.exact else torch.float64

    def validation_and_fresh(self, rows: int) -> tuple[Batch, Iterator[Batch]]:
        """One batch that is never trained on, and endless others of so many `rows`."""
        on_gpu = self._equation.call.device.type == "cuda"
        count = min(_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE // rows) if on_gpu else 0
        sizes = [rows] * max(count, _BATCHES_AT_ONCE)
        validation, *first = self._made(-1, [_VALIDATION_ROWS, *(sizes if on_gpu else ())])
        later = (batch for turn in itertools.count() for batch in self._made(turn, sizes))
        return validation, itertools.chain(first, later)

    def _made(self, turn: int, sizes: list[int]) -> list[Batch]:
        equation, network, dynamics = self._equation, self._network, self._equation.dynamics
        x = equation.draw(equation.call.stream("training", self._seed, turn), sum(sizes))
        x, weights = tempered(equation.law, x)
        x = x.to(torch.promote_types(self.dtype, equation.call.dtype))
        drift, noise = equation.drift(x), dynamics.noise(x)
        if self.exact:
            value, tangents, generated = jet(network.features, x, noise, drift)
            features = torch.cat([value[None], tangents.transpose(0, 1), generated[None]])
            channels = torch.eye(len(features), dtype=x.dtype, device=x.device)[:, -1:]
        else:
            stencil = Stencil(x, drift, noise, equation.resolution)
            features = network.features(stencil.points).transpose(0, 1)
            identity = torch.eye(len(features), dtype=x.dtype, device=x.device)
            channels = stencil.combine(identity.expand(len(x), -1, -1)).T
        outputs = len(network.scale)
        turns = torch.arange(len(x), device=x.device) % outputs
        component = torch.eye(outputs, dtype=x.dtype, device=x.device)[turns]
        factor = component * weights.sqrt()[:, None] / sent_like(equation.spread, x)
        readout = (channels[..., None] * factor * network.scale).to(self.dtype)
        source = (factor * equation.centred(x)).sum(1).to(self.dtype)
        parts = (
            features.to(self.dtype).split(sizes, 1),
            readout.split(sizes, 1),
            source.split(sizes),
        )
        return [Batch(f.contiguous(), r, s) for f, r, s in zip(*parts, strict=True)]
