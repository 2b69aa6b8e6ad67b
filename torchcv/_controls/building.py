"""Makes an untrained control that fits a system's scales and symmetries."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._foundation.functions import Function
from .control import Control
from .equation import Equation
from .network import DefaultFeatures, Network, OwnFeatures, Reflected


def default_hidden(equation: Equation) -> list[int]:
    """The paper's 15×15 for its size of problem, and wider for more inputs and outputs."""
    return [min(32, max(15, equation.dynamics.size + 3 * equation.source.size))] * 2


def _network(
    equation: Equation, hidden: Sequence[int], activation: str, own: Function | None
) -> Network:
    dynamics, scales, call = equation.dynamics, equation.law.scales, equation.call
    features: DefaultFeatures | OwnFeatures
    if own is None:
        features = DefaultFeatures(
            [p > 0 for p in dynamics.geometry.periods], dynamics.size - dynamics.dim
        )
        features.centre.copy_(scales.centre)
        features.frequency.copy_(1 / scales.spread)
    else:
        features = OwnFeatures(own, equation.law.probes[:7])
    seed = call.stream("weights", equation.adjoint)
    network = Network(features, hidden, equation.source.shape, activation, call.dtype, seed)
    network.scale.copy_(equation.source.spread * equation.diffusion_time)
    return network.to(call.device, non_blocking=True)


def _parity(forward: Equation, adjoint: Equation, signs: Tensor) -> Tensor | None:
    """The signs s of its components for which f(x) = s·g(reflected x), if there are any."""
    f, probes = adjoint.source, forward.law.probes
    if f.shape != forward.source.shape:
        return None
    left, right = f.values - f.values[0], forward.source.call(probes * signs)
    right = right - right[0]
    parity = torch.where((left * right).sum(0) < 0, -1, 1).to(left)
    return (
        parity.view(f.shape) if ((left - parity * right).abs() <= 1e-9 * f.spread).all() else None
    )


def untrained_control(
    forward: Equation,
    adjoint: Equation,
    hidden: Sequence[int],
    activation: str,
    features: Function | None,
) -> Control:
    psi = _network(forward, hidden, activation, features)
    psi_adjoint: Function | None = None
    if forward.dynamics.has_density:
        signs = forward.dynamics.reflection(forward.law.probes[:256])
        parity = None if signs is None else _parity(forward, adjoint, signs)
        if signs is None or parity is None:
            psi_adjoint = _network(adjoint, hidden, activation, features)
        elif (signs > 0).all() and (parity > 0).all():
            psi_adjoint = psi
        else:
            psi_adjoint = Reflected(psi, signs, parity).to(forward.call.device, non_blocking=True)
    control = Control(psi, psi_adjoint)
    control._size = forward.dynamics.size
    return control
