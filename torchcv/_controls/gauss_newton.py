"""Damped Gauss–Newton (Levenberg–Marquardt) on the Poisson residual, with fresh samples each step."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..kernels import Replayed, fetched, prices
from .batches import Batch, Batches
from .network import ACTIVATIONS, Network
from .passes import Pass

MOST_PARAMETERS = 4000
_AVERAGED_STEPS = 5
_MOST_TRIALS = 8
# Of the mean: the least curvature by which a weight is damped.
_LEAST_CURVATURE = 1e-6
# What a step costs whatever its size: on a GPU, a few hundred small kernels and two factorisations.
_OVERHEAD_SECONDS = {"cpu": 0.01, "cuda": 0.003}
# Filling an entry of the Jacobian, and carrying a neuron's channel through a step, in elementwise
# operations.
_ENTRY_OPERATIONS, _CHANNEL_OPERATIONS = 1.2, 12
# A CPU takes rows in pieces whose layers stay in its cache.
_NUMBERS_AT_ONCE = 2**18
# With more channels, a small matrix product for each row is faster than a pass for each channel.
_MOST_SEPARATE_CHANNELS = 7


def step_seconds(network: Network, batches: Batches, rows: int | None = None) -> float:
    """A model, for planning."""
    count, device = sum(p.numel() for p in network.parameters()), network.scale.device
    # A CPU's plans leave the precision out, which costs it a factor of two at most.
    price = prices(batches.dtype if device.type == "cuda" else torch.float32, device)
    channels, neurons = (
        batches.channels * batches.terms,
        sum(network.hidden) + network.features.size,
    )
    products = count * (count + 6 * channels) * price.multiply_add
    entries = (_ENTRY_OPERATIONS * count + _CHANNEL_OPERATIONS * channels * neurons) * price.entry
    overhead = _OVERHEAD_SECONDS.get(device.type, _OVERHEAD_SECONDS["cpu"])
    return overhead + (rows or batches.usual_rows(count)) * (products + entries)


class GaussNewton:
    """It works on a vector of `weights`, which `load` and `store` exchange with the network's."""

    replays = True
    # From 0, which damps all weights alike, to 1, which damps each by its own curvature.
    _own_damping = 0.5

    def __init__(self, network: Network, batches: Batches, rows: int | None) -> None:
        self._parameters = [tensor for layer in network.layers() for tensor in layer]
        self._activation = ACTIVATIONS[network.activation]
        self.weights = parameters_to_vector(self._parameters).detach()
        device, rows = self.weights.device, rows or batches.usual_rows(len(self.weights))
        self.step_seconds = step_seconds(network, batches, rows)
        self._exact, self._terms = batches.exact, batches.terms
        numbers = batches.channels * batches.terms * max([1, *network.hidden])
        self._piece = max(64, _NUMBERS_AT_ONCE // numbers) if device.type == "cpu" else 2**31
        validation, self._fresh = batches.validation_and_fresh(rows)
        self._damping = 1e-2
        self._recent: deque[Tensor] = deque(maxlen=_AVERAGED_STEPS)
        # A replay reads these very tensors, so new values are copied into them.
        self._batch: Batch | None = None
        self._trial = self.weights.clone()
        replayed = partial(Replayed, device=device) if self.replays else lambda work: work
        self._linearised = replayed(self._normal_equations)
        self._trial_loss = replayed(lambda: [self._loss(self._trial, self._batch)])
        self._validation_loss = replayed(lambda: [self._loss(self._trial, validation)])

    def load(self) -> Tensor:
        """Also returns them."""
        weights = parameters_to_vector(self._parameters).detach()
        self.weights.copy_(weights)
        return weights

    def store(self, weights: Tensor) -> None:
        for parameter, piece in zip(self._parameters, self._shaped(weights), strict=True):
            parameter.copy_(piece)

    def _shaped(self, weights: Tensor) -> Iterator[Tensor]:
        pieces = weights.split([p.numel() for p in self._parameters])
        return map(Tensor.view_as, pieces, self._parameters)

    def _pass(self, weights: Tensor, features: Tensor) -> Pass:
        pieces = self._shaped(weights.to(features))
        return Pass(list(zip(pieces, pieces, strict=True)), self._activation, features, self._exact)

    def _passes(self, weights: Tensor, batch: Batch) -> Iterator[tuple[Batch, Pass]]:
        return ((piece, self._pass(weights, piece.features)) for piece in batch.split(self._piece))

    def _residuals(self, weights: Tensor, batch: Batch) -> Tensor:
        return _joined(
            [part.residuals(each.outputs) for part, each in self._passes(weights, batch)]
        )

    def _loss(self, weights: Tensor, batch: Batch | None) -> Tensor:
        assert batch is not None
        return self._residuals(weights, batch).square().mean()

    def _jacobian(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian transposed.

        Rows are independent, so one pass back gives each its own sensitivity to every layer.
        """
        rows, sizes = len(batch.source), [p.numel() for p in self._parameters]
        # Sums over several terms are small matrix products, which come out row by row.
        shape = (len(self.weights), rows)
        jacobian = batch.source.new_empty(shape if self._terms == 1 else shape[::-1])
        jacobian, residuals = jacobian if self._terms == 1 else jacobian.T, []
        parts = jacobian.split(self._piece, 1)
        for (piece, each), part in zip(self._passes(self.weights, batch), parts, strict=True):
            residuals.append(piece.residuals(each.outputs))
            blocks = reversed(part.split(sizes))
            for inputs, sensitivity in each.sensitivities(piece.readout):
                biased = each.biased(sensitivity).unflatten(1, (-1, self._terms))
                next(blocks).copy_(biased.sum((0, 2)).T)
                _fill_outer(next(blocks), sensitivity, inputs)
        return _joined(residuals), jacobian

    def _normal_equations(self) -> list[Tensor]:
        """The loss, JᵀJ, Jᵀr, and what each weight is damped in proportion to."""
        assert self._batch is not None
        residuals, jacobian = self._jacobian(self._batch)
        normal, slope = lower_gram(jacobian).double(), (jacobian @ residuals).double()
        return [residuals.square().mean(), normal, slope, self._dampers(normal)]

    def _dampers(self, normal: Tensor) -> Tensor:
        mean = normal.diagonal().mean()
        shares = (normal.diagonal() / mean).clamp_min(_LEAST_CURVATURE) ** self._own_damping
        return (mean * shares).diag_embed()

    def _take_batch(self) -> None:
        batch = next(self._fresh)
        if self._batch is None or self.weights.is_cpu:
            self._batch = batch
        else:
            torch._foreach_copy_(list(self._batch), list(batch))

    def _trials(self) -> Iterator[tuple[float, float, Tensor | None]]:
        """At ever larger dampings: the loss before, the damping, and the weights if they lower it."""
        before, normal, slope, dampers = self._linearised()
        # Most steps take a second trial, so a GPU makes both before the host waits for either.
        together, damping = 2 if normal.is_cuda else 1, self._damping
        for _ in range(_MOST_TRIALS // together):
            tried, outcomes = [], []
            for left in reversed(range(together)):
                factor, failed = torch.linalg.cholesky_ex(normal.add(dampers, alpha=damping))
                change = torch.cholesky_solve(slope[:, None], factor)[:, 0]
                torch.sub(self.weights, change, out=self._trial)
                tried.append((damping, self._trial.clone()))
                after = self._trial_loss()[0]
                outcomes += [after.clone() if left else after, failed]
                damping = _raised(damping)
            loss, *outcomes = fetched([before, *outcomes])
            for (used, weights), after, failed in zip(
                tried, outcomes[::2], outcomes[1::2], strict=True
            ):
                yield float(loss), used, weights if not failed and after < loss else None

    def step(self) -> float:
        """One step. Returns the loss before it, on samples that the network has never seen."""
        self._take_batch()
        for loss, damping, weights in self._trials():  # noqa: B007
            if weights is not None:
                self.weights.copy_(weights)
                self._damping = max(damping / 3, 1e-13)
                break
        else:
            self._damping = _raised(damping)
        self._recent.append(self.weights.clone() if weights is None else weights)
        return loss

    def candidates(self) -> list[Tensor]:
        """The latest weights; and their recent mean, in which each step's fit to its batch cancels."""
        return [self._recent[-1], torch.stack(list(self._recent)).mean(0)]

    def validation_loss(self, weights: Tensor | None = None) -> Tensor:
        self._trial.copy_(self.weights if weights is None else weights)
        return self._validation_loss()[0].clone()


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


def _raised(damping: float) -> float:
    return min(damping * 4, 1e4)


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
