"""Rows of a least-squares problem in a network's weights, and their Jacobian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._foundation.sizes import CACHED_NUMBERS
from ...kernels import prices
from ..networks.network import ACTIVATIONS, Network
from ..networks.passes import Propagation

# What a step costs whatever its size: on a GPU, a few hundred small kernels and two factorisations.
_OVERHEAD_SECONDS = {"cpu": 0.01, "cuda": 0.003}
# Filling an entry of the Jacobian, and carrying a neuron's channel through a step, in elementwise
# operations.
_ENTRY_OPERATIONS, _CHANNEL_OPERATIONS = 1.2, 12
# With more channels, a small matrix product for each row is faster than a pass for each channel.
_MOST_SEPARATE_CHANNELS = 7


class Batch(NamedTuple):
    """Each row is for one component of ψ, and sums the same number of consecutive terms."""

    # (channels, terms, features): value, tangents and generator; or the values on the stencil.
    features: Tensor
    # (channels, terms, outputs): a row's residual is Σ readout·output + source.
    readout: Tensor
    source: Tensor
    # (rows, unknowns): what each unknown constant in the source adds to a row. No row has two.
    offsets: Tensor

    def split(self, sizes: int | list[int]) -> list[Batch]:
        """Into batches of so many rows."""
        terms, sources = self.features.shape[1] // len(self.source), self.source.split(sizes)
        parts = (each.split([terms * len(s) for s in sources], 1) for each in self[:2])
        return [
            Batch(*each) for each in zip(*parts, sources, self.offsets.split(sizes), strict=True)
        ]

    def residuals(self, outputs: Tensor) -> Tensor:
        return (outputs * self.readout).sum(0).view(len(self.source), -1).sum(1) + self.source

    def centred(self, residuals: Tensor) -> Tensor:
        """With the constants that fit them best taken out."""
        if not self.offsets.shape[1]:
            return residuals
        constants = residuals @ self.offsets / self.offsets.square().sum(0)
        return residuals - self.offsets @ constants.nan_to_num(0)


@dataclass(frozen=True)
class RowForm:
    """Each row sums so many `terms`, and each term has so many `channels`, as in `Propagation`."""

    network: Network
    exact: bool
    dtype: torch.dtype
    channels: int
    terms: int = 1

    def step_seconds(self, rows: int) -> float:
        """A model of a Gauss–Newton step."""
        network, channels = self.network, self.channels * self.terms
        count, device = network.size, network.scale.device
        # A CPU's plans leave the precision out, which costs it a factor of two at most.
        price = prices(self.dtype if device.type == "cuda" else torch.float32, device)
        neurons = sum(network.hidden) + network.features.size
        products = count * (count + 6 * channels) * price.multiply_add
        entries = (
            _ENTRY_OPERATIONS * count + _CHANNEL_OPERATIONS * channels * neurons
        ) * price.entry
        return _OVERHEAD_SECONDS.get(device.type, _OVERHEAD_SECONDS["cpu"]) + rows * (
            products + entries
        )

    def propagated(self, weights: Tensor, features: Tensor) -> Propagation:
        layers, activation = self.network.as_layers(weights.to(features)), self.network.activation
        return Propagation(layers, ACTIVATIONS[activation], self.exact).forward(features)

    def _pieces(self, weights: Tensor, batch: Batch) -> Iterator[tuple[Batch, Propagation]]:
        numbers = self.channels * self.terms * max([1, *self.network.hidden])
        rows = max(64, CACHED_NUMBERS // numbers) if weights.is_cpu else 2**31
        return ((piece, self.propagated(weights, piece.features)) for piece in batch.split(rows))

    def residuals(self, weights: Tensor, batch: Batch) -> Tensor:
        pieces = [part.residuals(each.outputs) for part, each in self._pieces(weights, batch)]
        return batch.centred(_joined(pieces))

    def jacobian(self, weights: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian transposed.

        Rows are independent, so one pass back gives each its own sensitivity to every layer. Any Lφ
        has mean zero, so the Jacobian needs no centring.
        """
        sizes = [tensor.numel() for layer in self.network.layers() for tensor in layer]
        # Sums over several terms are small matrix products, which come out row by row.
        shape, residuals, done = (len(weights), len(batch.source)), [], 0
        jacobian = batch.source.new_empty(shape if self.terms == 1 else shape[::-1])
        jacobian = jacobian if self.terms == 1 else jacobian.T
        for piece, each in self._pieces(weights, batch):
            residuals.append(piece.residuals(each.outputs))
            blocks = reversed(jacobian[:, done : (done := done + len(piece.source))].split(sizes))
            for inputs, sensitivity in each.sensitivities(piece.readout):
                biased = each.biased(sensitivity).unflatten(1, (-1, self.terms))
                next(blocks).copy_(biased.sum((0, 2)).T)
                _fill_outer(next(blocks), sensitivity, inputs)
        return batch.centred(_joined(residuals)), jacobian


def _joined(pieces: list[Tensor]) -> Tensor:
    return torch.cat(pieces) if pieces[1:] else pieces[0]


def _fill_outer(block: Tensor, left: Tensor, right: Tensor) -> None:
    """(i·j, rows) from (channels, terms, i) and (channels, terms, j), summed within each row."""
    rows = block.shape[1]
    if left.shape[1] > rows or len(left) > _MOST_SEPARATE_CHANNELS:
        left, right = (
            a.unflatten(1, (rows, -1)).transpose(0, 1).flatten(1, 2) for a in (left, right)
        )
        block.copy_((left.mT @ right).flatten(1).T)
        return
    # With the rows innermost, each product is one long vector operation.
    left, right = left.mT.contiguous(), right.mT.contiguous()
    block = block.unflatten(0, (left.shape[1], -1))
    torch.mul(left[0, :, None], right[0], out=block)
    for channel in range(1, len(left)):
        block.addcmul_(left[channel, :, None], right[channel])


def lower_gram(a: Tensor) -> Tensor:
    """At least the lower triangle of a·aᵀ, which is all that a Cholesky factorisation reads."""
    if a.is_cuda:
        # A band would leave most of a GPU idle.
        return a @ a.T
    gram = a.new_zeros(len(a), len(a))
    band = max(96, len(a) // 8)
    for first in range(0, len(a), band):
        gram[first : first + band, : first + band] = a[first : first + band] @ a[: first + band].T
    return gram
