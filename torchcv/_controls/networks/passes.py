"""A network's value and derivatives carried through its layers, and their sensitivities back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._foundation.functions import Function
from ...kernels import taylor_terms

Layer = tuple[Tensor, Tensor]


class Propagation:
    """`features` and `outputs` are (channels, N, width).

    If it is `exact` the channels are a value, its tangents and its generator, and otherwise values
    at several points. Written by hand, the way back makes a third of autograd's passes over memory.
    """

    def __init__(self, layers: Sequence[Layer], activation: Function, exact: bool) -> None:
        self._layers, self._activation, self._exact = layers, activation, exact
        self._inputs = list[Tensor]()
        self._before = list[Tensor]()
        self._curvatures = list[Tensor]()

    def forward(self, features: Tensor) -> Propagation:
        self._inputs.append(features)
        for depth, (weight, bias) in enumerate(self._layers):
            if depth:
                self._inputs.append(self._activated(self._before[-1]))
            self._before.append(self._inputs[-1] @ weight.T)
            self.biased(self._before[-1]).add_(bias)
        self.outputs = self._before[-1]
        return self

    def biased(self, channels: Tensor) -> Tensor:
        """A bias adds to a value, and not to its derivatives."""
        return channels[:1] if self._exact else channels

    def _activated(self, z: Tensor) -> Tensor:
        if not self._exact:
            return self._activation(z)
        value, slope, half_bend = taylor_terms(self._activation)(z[0])
        self._curvatures.append(_products(z[1:-1], z[1:-1]))
        h = z * slope
        h[0] = value
        h[-1].addcmul_(half_bend, self._curvatures[-1])
        return h

    def _through_activation(self, depth: int, after: Tensor) -> Tensor:
        z = self._before[depth]
        if not self._exact:
            return after * taylor_terms(self._activation)(z)[1]
        _, slope, half_bend, half_twist = taylor_terms(self._activation, third=True)(z[0])
        bent, twisted = _products(z[1:], after[1:]), self._curvatures[depth] * after[-1]
        pull = half_bend * after[-1]
        before = after.mul_(slope)
        before[1:-1].addcmul_(z[1:-1], pull, value=2)
        before[0].addcmul_(half_bend, bent, value=2).addcmul_(half_twist, twisted)
        return before

    def sensitivities(self, readout: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """From the last layer back: its inputs, and the slope of Σ readout·outputs in its outputs."""
        for depth in reversed(range(len(self._layers))):
            yield self._inputs[depth], readout
            if depth:
                readout = self._through_activation(depth - 1, readout @ self._layers[depth][0])


def _products(a: Tensor, b: Tensor) -> Tensor:
    """Summed over the channels. A GPU pays for each launch, and a CPU for the memory."""
    if a.is_cuda or len(a) > 8:
        return (a * b).sum(0)
    total = a[0] * b[0]
    for left, right in zip(a[1:], b[1:], strict=True):
        torch.addcmul(total, left, right, out=total)
    return total
