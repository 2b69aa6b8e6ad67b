"""The small network that `train` fits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._foundation.functions import Function
from .features import DefaultFeatures, OwnFeatures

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
        self.features, self.hidden, self.shape, self.activation = (
            features,
            list(hidden),
            tuple(shape),
            activation,
        )
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        generator = torch.Generator().manual_seed(seed)
        for inputs, outputs in itertools.pairwise([features.size, *hidden, math.prod(shape)]):
            uniforms = torch.rand(outputs, inputs + 1, dtype=torch.float64, generator=generator)
            start = ((2 * uniforms - 1) / math.sqrt(inputs)).to(dtype)
            self.weights.append(
                nn.Parameter(start[:, :-1].clone(memory_format=torch.contiguous_format))
            )
            self.biases.append(
                nn.Parameter(start[:, -1].clone(memory_format=torch.contiguous_format))
            )
        self.register_buffer("scale", torch.ones(math.prod(shape), dtype=torch.float64))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.weights, self.biases, strict=True))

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

    def forward(self, x: Tensor) -> Tensor:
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


class Reflected(nn.Module):
    """ψ*(x) = parity·ψ(signs·x), which lets one network serve both sides."""

    signs: Tensor
    parity: Tensor

    def __init__(self, network: Any, signs: Tensor, parity: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("signs", signs)
        self.register_buffer("parity", parity)

    @property
    def acts_on_each_state(self) -> bool:
        return getattr(self.network, "acts_on_each_state", False)

    def forward(self, x: Tensor) -> Tensor:
        return self.parity.to(x) * self.network(x * self.signs.to(x))
