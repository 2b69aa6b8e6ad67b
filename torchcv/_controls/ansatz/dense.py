"""ψ as one network of the whole state."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._foundation.functions import Function
from ..._foundation.trial_states import generic_states
from ...kernels import Map
from ..equation import Equation
from ..losses.energy import Energy
from ..losses.residual import Residual
from ..networks.features import DefaultFeatures, OwnFeatures
from ..networks.network import Network
from ..protocols import Loss

# Beyond so many coordinates, only a kernel can keep the many zeros in the features' slopes.
_MOST_EAGER_SIZE = 16


class Dense(Network):
    @property
    def network(self) -> Network:
        return self

    @property
    def outputs(self) -> int:
        return len(self.scale)

    def loss(self, equation: Equation, seed: int, rows: int | None) -> Loss:
        if not self.direct and (cells := equation.survey.finite_volume):
            return Energy.across(cells, self, equation, seed)
        return Residual(self, equation, seed, rows)

    def linear_rows(self, equation: Equation, seed: int, count: int) -> Tensor:
        def rows(x: Tensor) -> list[Tensor]:
            return [equation.tangents(self.features, x)[2], equation.source(x)]

        x, size = equation.draw(seed, count), equation.dynamics.size
        fuses = size > _MOST_EAGER_SIZE and equation.call.backend != "torch"
        return torch.cat([*(Map(rows, size, x[:0, 0]) if fuses else rows)(x)], 1)

    def description(self) -> dict[str, Any]:
        own = self.features
        return {
            "kind": "network",
            "features": self.features.description(),
            "hidden": self.hidden,
            "shape": self.shape,
            "activation": self.activation,
            **({"direct": True} if self.direct else {}),
            **({"clock": own.clock} if isinstance(own, OwnFeatures) and own.clock else {}),
        }

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> Dense:
        """With weights of the right shapes. `own` are the user's features, if it has such."""
        inputs: DefaultFeatures | OwnFeatures
        if stored["features"] is not None:
            inputs = DefaultFeatures(**stored["features"])
        elif own is None:
            raise missing_code("features")
        else:
            inputs = OwnFeatures(own, generic_states(size), stored.get("clock"))
        first = tensors["weights.0"]
        network = cls(inputs, stored["hidden"], stored["shape"], stored["activation"], first.dtype)
        if stored.get("direct"):
            network.add_linear(first.new_zeros(len(network.scale), inputs.size))
        return network

    def in_words(self) -> str:
        widths = self.features.size, *self.hidden, len(self.scale)
        return f"{self.activation} network {'-'.join(map(str, widths))}"


def missing_code(argument: str) -> ValueError:
    return ValueError(
        f"this control was made with your own {argument}: pass it again, as "
        f"Control.load(path, {argument}=...)"
    )
