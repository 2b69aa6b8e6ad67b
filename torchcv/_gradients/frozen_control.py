"""How a residual changes with the parameters while ψ stays as it is."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._controls.equation import Equation
from .._dynamics.generator import Stencil
from .._foundation.functions import Function, gradient

# From σ's columns and ψ's slopes along them to a number.
OfSlopes = Callable[[Tensor, Tensor], Tensor]


def generator_change(
    equation: Equation,
    psi: Function | None,
    x: Tensor,
    weights: Tensor,
    of_slopes: OfSlopes | None = None,
) -> Tensor:
    """A number that changes with the parameters as Σ weights·Lψ + `of_slopes` does.

    Both are differentiated by the drift and the noise first. So ψ stays frozen even if it captures
    a parameter, and second derivatives are taken only where the noise has one.
    """
    drift, noise, total = equation.drift(x), equation.dynamics.noise(x), x.new_zeros(())
    if psi is not None and drift.requires_grad:
        with torch.no_grad():
            total = gradient(lambda y: psi(y) * weights, x)
        total = (total * drift).sum()
    if not noise.requires_grad:
        return total
    held = noise.detach().clone().requires_grad_()
    local, slopes = x.new_zeros(()), x.new_zeros(len(x), 1, weights.shape[1])
    if psi is not None:
        stencil = Stencil(x, torch.zeros_like(x), held, equation.resolution.to(x))
        values = psi(stencil.points.flatten(0, 1)).unflatten(0, (len(x), -1))
        local, slopes = (stencil.combine(values) * weights).sum(), stencil.slopes(values)
    local = local + of_slopes(held, slopes) if of_slopes else local
    if not local.requires_grad:
        return total
    return total + (torch.autograd.grad(local, held, materialize_grads=True)[0] * noise).sum()
