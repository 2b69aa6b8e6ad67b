"""Makes an untrained control that fits a system's scales and symmetries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple

import torch
from torch import Tensor

from .._dynamics.freedom import Free
from .._foundation.functions import Function
from .._sampling.idle import idle_directions
from .._sampling.law import Law
from .control import Control
from .equation import Equation
from .features import DefaultFeatures, OwnFeatures
from .network import Network, Reflected


def default_hidden(equation: Equation, every_output: bool = True) -> list[int]:
    """The paper's 15×15 for its size of problem, and wider for more inputs and outputs."""
    return [min(32, max(15, equation.dynamics.size + 3 * equation.source.size * every_output))] * 2


def has_default_features(law: Law) -> bool:
    """They respect only walls that reflect each coordinate by itself."""
    return not law.dynamics.reflects_obliquely(law.probes[:8])


def _default_features(equation: Equation) -> DefaultFeatures:
    law, geometry = equation.law, equation.dynamics.geometry
    if not has_default_features(law):
        raise ValueError(
            "features must be given, and respect the walls, since noise or mass that couples the "
            "coordinates makes these reflect obliquely; found None"
        )
    ends = [[e if math.isfinite(e) else None for e in side] for side in astuple(geometry.walls)]
    walls = [(axis, ends[0][axis], ends[1][axis]) for axis in geometry.walls.axes]
    idle = idle_directions(law, [equation.source.call])
    # With nothing left to depend on, any input will do for a ψ that is zero.
    idle = idle if len(idle.fixed) < len(geometry.periods) else Free()
    periodic = [period > 0 for period in geometry.periods]
    features = DefaultFeatures(periodic, len(periodic) - geometry.dim, walls, idle)
    features.centre.copy_(law.scales.centre)
    features.frequency.copy_(1 / law.scales.spread)
    if walls:
        values = features.at_walls(law.probes)
        features.wall_centre.copy_(values.mean(0))
        features.wall_frequency.copy_(1 / values.std(0))
    return features


def new_network(
    equation: Equation, hidden: Sequence[int], activation: str, own: Function | None
) -> Network:
    call = equation.call
    features = (
        _default_features(equation) if own is None else OwnFeatures(own, equation.law.probes[:7])
    )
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
    adjoint: Equation | None,
    hidden: Sequence[int],
    activation: str,
    features: Function | None,
) -> Control:
    """Without an `adjoint` equation it has ψ alone."""
    psi = new_network(forward, hidden, activation, features)
    psi_adjoint: Function | None = None
    if adjoint is not None and forward.dynamics.has_density:
        signs = forward.dynamics.reflection(forward.law.probes[:256])
        parity = None if signs is None else _parity(forward, adjoint, signs)
        if signs is None or parity is None:
            psi_adjoint = new_network(adjoint, hidden, activation, features)
        elif (signs > 0).all() and (parity > 0).all():
            psi_adjoint = psi
        else:
            psi_adjoint = Reflected(psi, signs, parity).to(forward.call.device, non_blocking=True)
    control = Control(psi, psi_adjoint)
    control._size = forward.dynamics.size
    return control
