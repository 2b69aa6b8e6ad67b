"""Damped Gauss–Newton (Levenberg–Marquardt) on the Poisson residual, with fresh samples each step."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .._dynamics.generator import Stencil
from ..kernels import jet, taylor_terms
from .equation import Equation
from .network import ACTIVATIONS, Network
from .tempering import tempered

MOST_PARAMETERS = 4000
_BATCHES_AT_ONCE = 5
_AVERAGED_STEPS = 5


class Batch(NamedTuple):
    """Each state is one row of the least-squares problem, for one component of ψ."""

    # (channels, N, features): value, tangents and generator; or the values on the stencil.
    features: Tensor
    # (channels, N, outputs): the row's residual is Σ readout·output + source.
    readout: Tensor
    source: Tensor


class GaussNewton:
    def __init__(self, network: Network, equation: Equation, batch: int | None, seed: int) -> None:
        self._network, self._equation, self._seed = network, equation, seed
        self._exact = equation.call.derivatives != "finite-difference"
        self._dtype = network.weights[0].dtype if self._exact else torch.float64
        self._parameters = [tensor for layer in network.layers() for tensor in layer]
        count = sum(tensor.numel() for tensor in self._parameters)
        self._rows = batch or max(min(1000 * equation.dynamics.size, 4000), 4 * count)
        self.step_seconds = 0.01 + self._rows * count * (count / 6e10 + 3e-9)
        self._damping = 1e-2
        self._recent: deque[Tensor] = deque(maxlen=_AVERAGED_STEPS)
        self._batches = self._fresh_batches()
        self._validation = self._make_batches(-1, 1, 8192)[0]

    def _make_batches(self, turn: int, count: int, rows: int) -> list[Batch]:
        equation, network, dynamics = self._equation, self._network, self._equation.dynamics
        x = equation.draw(equation.call.stream("training", self._seed, turn), count * rows)
        x, weights = tempered(equation.law, x)
        x = x.to(torch.promote_types(self._dtype, equation.call.dtype))
        drift, noise = equation.drift(x), dynamics.noise(x)
        if self._exact:
            value, tangents, generated = jet(network.features, x, noise, drift)
            features = torch.cat([value[None], tangents.transpose(0, 1), generated[None]])
            channels = torch.eye(len(features), dtype=x.dtype, device=x.device)[:, -1:]
        else:
            stencil = Stencil(x, drift, noise, equation.resolution)
            features = network.features(stencil.points).transpose(0, 1)
            identity = torch.eye(len(features), dtype=x.dtype, device=x.device)
            channels = stencil.combine(identity.expand(len(x), -1, -1)).T
        outputs = len(network.scale)
        component = torch.eye(outputs, dtype=x.dtype, device=x.device)[
            torch.arange(len(x)) % outputs
        ]
        factor = component * weights.sqrt()[:, None] / equation.spread.to(x)
        readout = (channels[..., None] * factor * network.scale).to(self._dtype)
        source = (factor * equation.centred(x)).sum(1).to(self._dtype)
        parts = features.to(self._dtype).split(rows, 1), readout.split(rows, 1), source.split(rows)
        return [Batch(f.contiguous(), r, s) for f, r, s in zip(*parts, strict=True)]

    def _fresh_batches(self) -> Iterator[Batch]:
        for turn in itertools.count():
            yield from self._make_batches(turn, _BATCHES_AT_ONCE, self._rows)

    def _activated(self, z: Tensor) -> Tensor:
        activation = ACTIVATIONS[self._network.activation]
        if not self._exact:
            return activation(z)
        before, tangents, generated = z.split([1, len(z) - 2, 1])
        value, slope, half_bend = taylor_terms(activation)(before)
        curvature = (tangents * tangents).sum(0, keepdim=True)
        return torch.cat(
            [value, slope * tangents, torch.addcmul(slope * generated, half_bend, curvature)]
        )

    def _forward(self, batch: Batch, layers: list[tuple[Tensor, Tensor]] | None = None) -> Tensor:
        """The residuals. Each layer's inputs and outputs are added to `layers`."""
        h = batch.features
        for depth, (weight, bias) in enumerate(self._network.layers()):
            h = self._activated(h) if depth else h
            z = h @ weight.detach().to(h).T
            self._biased(z).add_(bias.detach())
            if layers is not None:
                layers.append((h.detach(), z.requires_grad_()))
            h = z
        return (h * batch.readout).sum((0, 2)) + batch.source

    def _biased(self, channels: Tensor) -> Tensor:
        """A bias adds to a value, and not to its derivatives."""
        return channels[:1] if self._exact else channels

    def _jacobian(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian transposed.

        Rows are independent, so one backward pass gives each its own sensitivity to every layer.
        """
        layers: list[tuple[Tensor, Tensor]] = []
        with torch.enable_grad():
            residuals = self._forward(batch, layers)
            sensitivities = torch.autograd.grad(residuals.sum(), [z for _, z in layers])
        jacobian = residuals.new_empty(sum(p.numel() for p in self._parameters), len(residuals))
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

    def _move(self, change: Tensor, start: list[Tensor]) -> None:
        pieces = change.split([p.numel() for p in self._parameters])
        for parameter, old, piece in zip(self._parameters, start, pieces, strict=True):
            parameter.copy_(old + piece.view_as(old))

    def step(self) -> float:
        """One step. Returns the loss before it, on samples that the network has never seen."""
        batch = next(self._batches)
        residuals, jacobian = self._jacobian(batch)
        loss = float(residuals.square().mean())
        normal, slope = _lower_gram(jacobian).double(), (jacobian @ residuals).double()
        size = normal.diagonal().mean()
        start = [parameter.clone() for parameter in self._parameters]
        for _ in range(8):
            damped = normal.clone()
            damped.diagonal().add_(self._damping * size)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if not failed:
                self._move(-torch.cholesky_solve(slope[:, None], factor)[:, 0], start)
                if float(self._forward(batch).square().mean()) < loss:
                    self._damping = max(self._damping / 3, 1e-13)
                    break
            self._damping = min(self._damping * 4, 1e4)
        else:
            self._move(torch.zeros_like(slope), start)
        self._recent.append(parameters_to_vector(self._parameters))
        return loss

    @contextlib.contextmanager
    def averaged(self) -> Iterator[None]:
        """Takes the mean of the latest weights, in which each step's fit to its own batch cancels."""
        start = [parameter.clone() for parameter in self._parameters]
        change = torch.stack(list(self._recent)).mean(0) - parameters_to_vector(start)
        self._move(change, start)
        try:
            yield
        finally:
            self._move(torch.zeros_like(change), start)

    def validation_loss(self) -> float:
        return float(self._forward(self._validation).square().mean())


def _lower_gram(a: Tensor) -> Tensor:
    """The lower triangle of a·aᵀ, which is all that a Cholesky factorisation reads."""
    gram = a.new_zeros(len(a), len(a))
    band = max(96, len(a) // 8)
    for first in range(0, len(a), band):
        gram[first : first + band, : first + band] = a[first : first + band] @ a[: first + band].T
    return gram
