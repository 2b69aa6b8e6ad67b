"""The layers of an ansatz."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parameters_to_vector

from ..._dynamics.drive import with_clock
from ..._foundation.functions import Function
from ..._foundation.seeds import host_generator
from .features import DefaultFeatures, OwnFeatures

# A Gauss–Newton step costs the cube of the weights, and beyond so many takes most of a second.
SMALL_NETWORK = 2500
ACTIVATIONS: dict[str, Function] = {"tanh": torch.tanh, "gelu": functional.gelu}


class Network(nn.Module):
    """features → dense layers → `scale`, with values of shape (..., *shape).

    If it is `direct`, a fixed linear function of the features is added, with the weights `linear`.
    """

    scale: Tensor
    linear: Tensor
    direct = False
    # This spares it the trial of one state against many, which a user's function gets.
    acts_on_each_state = True

    def __init__(
        self,
        features: DefaultFeatures | OwnFeatures,
        hidden: Sequence[int],
        shape: Sequence[int],
        activation: str,
        dtype: torch.dtype,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.features, self.activation = features, activation
        self.hidden, self.shape = list(hidden), tuple(shape)
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        generator = host_generator(seed)
        for inputs, outputs in itertools.pairwise([features.size, *hidden, math.prod(shape)]):
            uniforms = torch.rand(outputs, inputs + 1, dtype=torch.float64, generator=generator)
            start = ((2 * uniforms - 1) / math.sqrt(inputs)).to(dtype)
            for tensors, part in ((self.weights, start[:, :-1]), (self.biases, start[:, -1])):
                tensors.append(nn.Parameter(part.clone(memory_format=torch.contiguous_format)))
        self.register_buffer("scale", torch.ones(math.prod(shape), dtype=torch.float64))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.weights, self.biases, strict=True))

    @property
    def size(self) -> int:
        """The number of its weights."""
        return sum(tensor.numel() for layer in self.layers() for tensor in layer)

    def vector(self) -> Tensor:
        """A copy of all its weights."""
        return parameters_to_vector(itertools.chain(*self.layers())).detach()

    def as_layers(self, vector: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of such a vector."""
        own = list(itertools.chain(*self.layers()))
        pieces = map(Tensor.view_as, vector.split([tensor.numel() for tensor in own]), own)
        return list(zip(pieces, pieces, strict=True))

    def assign(self, vector: Tensor) -> None:
        for old, new in zip(self.layers(), self.as_layers(vector), strict=True):
            old[0].copy_(new[0])
            old[1].copy_(new[1])

    def add_linear(self, weights: Tensor) -> None:
        self.direct = True
        self.register_buffer("linear", weights.to(self.weights[0]))

    @torch.no_grad()
    def rescale(self, factors: Tensor) -> None:
        """Multiply each output."""
        self.scale.mul_(factors.to(self.scale))
        if self.direct:
            self.linear.mul_(factors.to(self.linear)[:, None])

    def linear_part(self, features: Tensor) -> Tensor:
        return functional.linear(features, self.linear.to(features))

    def forward(self, x: Tensor, t: Tensor | float | None = None) -> Tensor:
        if t is not None and self.features.clock is not None:
            x = with_clock(x, t, self.features.clock)
        h = features = self.features(x)
        for depth, (weight, bias) in enumerate(self.layers()):
            h = functional.linear(
                ACTIVATIONS[self.activation](h) if depth else h, weight.to(x), bias.to(x)
            )
        h = h * self.scale.to(x)
        return (h + self.linear_part(features) if self.direct else h).reshape(
            (*x.shape[:-1], *self.shape)
        )

    @torch.no_grad()
    def widen(self, hidden: Sequence[int], seed: int) -> None:
        """Add neurons that feed into none of the old ones, so that the function stays the same."""
        first = self.weights[0]
        wider = Network(self.features, hidden, self.shape, self.activation, first.dtype, seed).to(
            first.device
        )
        for (weight, bias), (old_weight, old_bias) in zip(
            wider.layers(), self.layers(), strict=True
        ):
            outputs, inputs = old_weight.shape
            weight[:outputs] = 0
            weight[:outputs, :inputs], bias[:outputs] = old_weight, old_bias
        self.weights, self.biases, self.hidden = wider.weights, wider.biases, wider.hidden
