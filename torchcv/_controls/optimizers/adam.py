"""The paper's recipe: Adam on the Poisson residual, with fresh samples each step."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor, nn

from ..._foundation.functions import Function
from ...kernels import sent_like
from ..equation import Equation

_BATCHES_AT_ONCE = 50


class Adam:
    def __init__(
        self,
        module: nn.Module,
        psi: Function,
        equation: Equation,
        seed: int,
        rows: int | None,
        lr: float,
    ) -> None:
        """`psi` is the `module`, checked."""
        self._psi, self._equation, self._rows, self._seed = psi, equation, rows or 500, seed
        self._parameters = [p for p in module.parameters() if p.requires_grad]
        self._optimizer = torch.optim.Adam(self._parameters, lr, fused=True)
        self._spread = sent_like(equation.spread, equation.call.like)
        self._batches = self._fresh_batches()
        self.step_seconds = 0.004 + 2e-9 * self._rows * sum(p.numel() for p in self._parameters)

    def resume(self) -> None:
        """It steps the module itself."""

    def candidates(self) -> list[tuple[Tensor, Callable[[], None]]]:
        return []

    @cached_property
    def _validation(self) -> Tensor:
        return self._draw(-1, 4096)

    def _draw(self, turn: int, count: int) -> Tensor:
        call = self._equation.call
        return self._equation.draw(call.stream("training", self._seed, turn), count).to(call.dtype)

    def _fresh_batches(self) -> Iterator[Tensor]:
        for turn in itertools.count():
            yield from self._draw(turn, _BATCHES_AT_ONCE * self._rows).split(self._rows)

    def _loss(self, x: Tensor) -> Tensor:
        return (self._equation.residual(self._psi, x) / self._spread).square().mean()

    def step(self) -> float:
        x = next(self._batches)
        with torch.enable_grad():
            loss = self._loss(x)
            # Not `backward`, which would also add to the gradients of whatever else ψ captures.
            gradients = torch.autograd.grad(loss, self._parameters, allow_unused=True)
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            parameter.grad = gradient if gradient is None else gradient.contiguous()
        self._optimizer.step()
        # The fused step leaves no trace, and a copy of the weights on the host would pass as new.
        torch.autograd.graph.increment_version(self._parameters)
        self._optimizer.zero_grad()
        return float(loss.detach())

    def validation_loss(self) -> Tensor:
        return self._loss(self._validation)
