"""Damped Gauss–Newton (Levenberg–Marquardt) on the Poisson residual, with fresh samples each step."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ..kernels import Replayed, fetched, prices, taylor_terms
from .batches import Batch, Batches
from .equation import Equation
from .network import ACTIVATIONS, Network

MOST_PARAMETERS = 4000
_AVERAGED_STEPS = 5
_MOST_TRIALS = 8
# What a step costs whatever its size: on a GPU, a few hundred small kernels and two factorisations.
_OVERHEAD_SECONDS = {"cpu": 0.01, "cuda": 0.003}
# Filling an entry of the Jacobian, in elementwise operations.
_ENTRY_OPERATIONS = 1.2


class GaussNewton:
    """It works on a vector of `weights`, which `load` and `store` exchange with the network's."""

    def __init__(self, network: Network, equation: Equation, batch: int | None, seed: int) -> None:
        self._parameters = [tensor for layer in network.layers() for tensor in layer]
        self._activation = ACTIVATIONS[network.activation]
        self.weights = parameters_to_vector(self._parameters).detach()
        count, device = len(self.weights), self.weights.device
        rows = batch or max(min(1000 * equation.dynamics.size, 4000), 4 * count)
        batches = Batches(network, equation, seed)
        # A CPU's plans leave the precision out, which costs it a factor of two at most.
        price = prices(batches.dtype if self.weights.is_cuda else torch.float32, device)
        self.step_seconds = _OVERHEAD_SECONDS.get(device.type, _OVERHEAD_SECONDS["cpu"]) + (
            rows * count * (count * price.multiply_add + _ENTRY_OPERATIONS * price.entry)
        )
        self._exact = batches.exact
        validation, self._fresh = batches.validation_and_fresh(rows)
        self._damping = 1e-2
        self._recent: deque[Tensor] = deque(maxlen=_AVERAGED_STEPS)
        # A replay reads these very tensors, so new values are copied into them.
        self._batch: Batch | None = None
        self._trial = self.weights.clone()
        self._linearised = Replayed(self._normal_equations, device)
        self._trial_loss = Replayed(lambda: [self._loss(self._trial, self._batch)], device)
        self._validation_loss = Replayed(lambda: [self._loss(self._trial, validation)], device)

    def load(self) -> None:
        self.weights.copy_(parameters_to_vector(self._parameters))

    def store(self, weights: Tensor) -> None:
        for parameter, piece in zip(self._parameters, self._shaped(weights), strict=True):
            parameter.copy_(piece)

    def _shaped(self, weights: Tensor) -> Iterator[Tensor]:
        pieces = weights.split([p.numel() for p in self._parameters])
        return map(Tensor.view_as, pieces, self._parameters)

    def _activated(self, z: Tensor) -> Tensor:
        if not self._exact:
            return self._activation(z)
        before, tangents, generated = z.split([1, len(z) - 2, 1])
        value, slope, half_bend = taylor_terms(self._activation)(before)
        curvature = (tangents * tangents).sum(0, keepdim=True)
        return torch.cat(
            [value, slope * tangents, torch.addcmul(slope * generated, half_bend, curvature)]
        )

    def _residuals(
        self, weights: Tensor, batch: Batch, layers: list[tuple[Tensor, Tensor]] | None = None
    ) -> Tensor:
        """Each layer's inputs and outputs are added to `layers`."""
        h, pieces = batch.features, self._shaped(weights.to(batch.features))
        for depth, (weight, bias) in enumerate(zip(pieces, pieces, strict=True)):
            h = self._activated(h) if depth else h
            z = h @ weight.T
            self._biased(z).add_(bias)
            if layers is not None:
                layers.append((h.detach(), z.requires_grad_()))
            h = z
        return (h * batch.readout).sum((0, 2)) + batch.source

    def _loss(self, weights: Tensor, batch: Batch | None) -> Tensor:
        assert batch is not None
        return self._residuals(weights, batch).square().mean()

    def _biased(self, channels: Tensor) -> Tensor:
        """A bias adds to a value, and not to its derivatives."""
        return channels[:1] if self._exact else channels

    def _jacobian(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian transposed.

        Rows are independent, so one backward pass gives each its own sensitivity to every layer.
        """
        layers: list[tuple[Tensor, Tensor]] = []
        with torch.enable_grad():
            residuals = self._residuals(self.weights, batch, layers)
            sensitivities = torch.autograd.grad(residuals.sum(), [z for _, z in layers])
        jacobian = residuals.new_empty(len(self.weights), len(residuals))
        blocks = iter(jacobian.split([p.numel() for p in self._parameters]))
        for (inputs, _), sensitivity in zip(layers, sensitivities, strict=True):
            # With the rows innermost, each product is one long vector operation.
            inputs, sensitivity = inputs.mT.contiguous(), sensitivity.mT.contiguous()
            block = next(blocks).view(sensitivity.shape[1], inputs.shape[1], -1)
            torch.mul(sensitivity[0, :, None], inputs[0], out=block)
            for channel in range(1, len(inputs)):
                block.addcmul_(sensitivity[channel, :, None], inputs[channel])
            next(blocks).copy_(self._biased(sensitivity).sum(0))
        return residuals.detach(), jacobian

    def _normal_equations(self) -> list[Tensor]:
        """The loss, JᵀJ, Jᵀr, and the mean of the diagonal of JᵀJ."""
        assert self._batch is not None
        residuals, jacobian = self._jacobian(self._batch)
        normal, slope = _lower_gram(jacobian).double(), (jacobian @ residuals).double()
        return [residuals.square().mean(), normal, slope, normal.diagonal().mean()]

    def _take_batch(self) -> None:
        batch = next(self._fresh)
        if self._batch is None or self.weights.is_cpu:
            self._batch = batch
        else:
            for held, new in zip(self._batch, batch, strict=True):
                held.copy_(new)

    def _trials(self) -> Iterator[tuple[float, float, Tensor | None]]:
        """At ever larger dampings: the loss before, the damping, and the weights if they lower it."""
        before, normal, slope, size = self._linearised()
        # Most steps take a second trial, so a GPU makes both before the host waits for either.
        together, damping = 2 if normal.is_cuda else 1, self._damping
        for _ in range(_MOST_TRIALS // together):
            tried, outcomes = [], []
            for _ in range(together):
                damped = normal.clone()
                damped.diagonal().add_(size, alpha=damping)
                factor, failed = torch.linalg.cholesky_ex(damped)
                change = torch.cholesky_solve(slope[:, None], factor)[:, 0]
                torch.sub(self.weights, change, out=self._trial)
                tried.append((damping, self._trial.clone()))
                outcomes += [self._trial_loss()[0].clone(), failed]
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
        self._recent.append(self.weights.clone())
        return loss

    def candidates(self) -> list[Tensor]:
        """The latest weights; and their recent mean, in which each step's fit to its batch cancels."""
        return [self._recent[-1], torch.stack(list(self._recent)).mean(0)]

    def validation_loss(self, weights: Tensor | None = None) -> Tensor:
        self._trial.copy_(self.weights if weights is None else weights)
        return self._validation_loss()[0].clone()


def _raised(damping: float) -> float:
    return min(damping * 4, 1e4)


def _lower_gram(a: Tensor) -> Tensor:
    """At least the lower triangle of a·aᵀ, which is all that a Cholesky factorisation reads."""
    if a.is_cuda:
        # A band would leave most of a GPU idle.
        return a @ a.T
    gram = a.new_zeros(len(a), len(a))
    band = max(96, len(a) // 8)
    for first in range(0, len(a), band):
        gram[first : first + band, : first + band] = a[first : first + band] @ a[: first + band].T
    return gram
