"""Makes an untrained control that fits a system's scales and symmetries."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import astuple

import torch
from torch import Tensor

from .._dynamics.freedom import Free
from .._dynamics.frozen import Frozen
from .._foundation.functions import Function
from .._sampling.boundaries import obliqueness
from .._sampling.idle import idle_directions
from .._sampling.law import Law
from .control import Control, sized
from .equation import Equation
from .features import DefaultFeatures, OwnFeatures
from .fields import Field, own_columns
from .lattice import (
    Lattice,
    coupling,
    found_ring,
    ignores_free,
    require_alike,
    with_momenta,
    within_window,
)
from .local import Local
from .network import Network, Reflected

# A site's network runs once for each site. Gauss–Newton's step costs the cube of the weights.
_NARROWEST, _USUAL, _WIDEST, _WIDEST_LOCAL, _MOST_WEIGHTS = 6, 15, 32, 20, 2400


def default_hidden(
    equation: Equation, lattice: Lattice | None = None, every_output: bool = True
) -> list[int]:
    """The paper's 15×15 for its size of problem, and wider for more inputs and outputs.

    With very many inputs it is narrower, so that Gauss–Newton can still train it.
    """
    dynamics, outputs = equation.dynamics, equation.source.size
    if lattice is not None:
        size = 3 * lattice.table.shape[1] * dynamics.size // dynamics.dim
        return [max(_USUAL, min(_WIDEST_LOCAL, size + 3 * outputs * every_output))] * 2
    width = max(_USUAL, min(_WIDEST, dynamics.size + 3 * outputs * every_output))
    inputs = dynamics.size + sum(map(bool, dynamics.geometry.periods)) + 1
    while width > _NARROWEST and width * (inputs + width + outputs + 2) > _MOST_WEIGHTS:
        width -= 1
    return [width] * 2


def has_default_features(law: Law) -> bool:
    """They respect only walls that reflect each coordinate by itself, if need be after a shear."""
    return not obliqueness(law).is_lasting


def _features_of(
    law: Law, idle: Free, columns: Tensor, bonds: Sequence[Sequence[int]] = ()
) -> DefaultFeatures:
    """For windows with these `columns`, each of which holds coordinates of one kind."""
    geometry, (first, *_) = law.dynamics.geometry, columns.tolist()
    positions = len(first) * geometry.dim // len(geometry.periods)
    ends = [[e if math.isfinite(e) else None for e in side] for side in astuple(geometry.walls)]
    walled = [(place, i) for place, i in enumerate(first) if i in geometry.walls.axes]
    walls = [(place, ends[0][i], ends[1][i]) for place, i in walled]
    periodic = [geometry.periods[i] > 0 for i in first]
    shear, windows = obliqueness(law).shear, law.probes[:, columns].flatten(0, 1)
    features = DefaultFeatures(
        periodic, len(first) - positions, walls, idle, bonds, shear is not None
    )
    if shear is not None:
        windows = windows @ features.shear.copy_(shear)
    centre, spread = law.scales.centre[first], law.scales.spread[first]
    if len(columns) > 1:
        own = idle.reduced(windows)
        is_line = ~torch.tensor(periodic) & (own.std(0) > 0)
        centre, spread = own.mean(0) * is_line, own.std(0).where(is_line, spread)
    features.centre.copy_(centre)
    features.frequency.copy_(1 / spread)
    if walls:
        # A wall turns a momentum round, about zero and not about its sampled mean.
        features.centre[positions:] = 0
        values = features.at_walls(windows)
        features.wall_centre.copy_(values.mean(0))
        features.wall_frequency.copy_(1 / values.std(0))
    if bonds:
        values, starts = features.stretches(windows), [start for start, _ in bonds]
        is_line = ~torch.tensor(periodic)[starts]
        features.bond_centre.copy_(values.mean(0) * is_line)
        features.bond_frequency.copy_(1 / values.std(0).where(is_line, spread[starts]))
    return features


def _idle(equation: Equation) -> Free:
    law = equation.law
    if not has_default_features(law):
        raise ValueError(
            "features must be given, and respect the walls, since noise or mass that couples the "
            "coordinates makes these reflect obliquely, in directions that meet or vary; found None"
        )
    idle = idle_directions(law, [equation.source.call])
    # With nothing left to depend on, any input will do for a ψ that is zero.
    return idle if len(idle.fixed) < law.dynamics.size else Free()


def _window_features(equation: Equation, table: Tensor) -> DefaultFeatures:
    law, geometry = equation.law, equation.dynamics.geometry
    require_alike(table, geometry)
    first, felt = table[0].tolist(), coupling(law)
    bonds = [
        (a, b)
        for (a, i), (b, j) in itertools.combinations(enumerate(first), 2)
        if i != j
        and (felt[i, j] or felt[j, i])
        and geometry.periods[i] == geometry.periods[j]
        and not {i, j} & {*geometry.walls.axes, *geometry.free.axes}
    ]
    columns = with_momenta(table, geometry.dim, len(geometry.periods))
    return _features_of(
        law, within_window(_idle(equation), table), columns, bonds[: 2 * len(first)]
    )


def new_psi(
    equation: Equation,
    hidden: Sequence[int],
    activation: str,
    own: Function | None,
    lattice: Lattice | None,
) -> Network | Local:
    call, law, dynamics = equation.call, equation.law, equation.dynamics
    features: DefaultFeatures | OwnFeatures
    if lattice is not None:
        features = _window_features(equation, lattice.table)
    elif own is None:
        features = _features_of(law, _idle(equation), torch.arange(dynamics.size)[None])
    else:
        features = OwnFeatures(own, law.probes[:7])
    seed, sites = call.stream("weights", equation.adjoint), len(lattice.table) if lattice else 1
    network = Network(features, hidden, equation.source.shape, activation, call.dtype, seed)
    network.scale.copy_(equation.source.spread * equation.diffusion_time / math.sqrt(sites))
    psi = Local(network, lattice, dynamics.dim, dynamics.size) if lattice else network
    return psi.to(call.device, non_blocking=True)


def untrained_field(equation: Equation, hidden: Sequence[int], lattice: Lattice) -> Control:
    """A control whose `psi` is a field, for the mean of the source."""
    call, dynamics = equation.call, equation.dynamics
    own, features = (
        own_columns(lattice, coupling(equation.law)),
        _window_features(equation, lattice.table),
    )
    shape = len(own) * dynamics.size // dynamics.dim, equation.source.size
    network = Network(features, hidden, shape, "tanh", call.dtype, call.stream("field"))
    field = Field(network, lattice, dynamics, own)
    lengths = equation.law.resolution[field.columns[0, field.own]]
    network.scale.copy_(
        torch.outer(lengths, equation.spread).flatten() / math.sqrt(len(lattice.table))
    )
    return sized(Control(field.to(call.device, non_blocking=True)), dynamics.size)


def lattice_of(
    forward: Equation, adjoint: Equation | None, given: Lattice | None
) -> Lattice | None:
    """The `given` one if it can serve, or else a ring that both equations are seen to have."""
    law, sources = forward.law, [each.source.call for each in (forward, adjoint) if each]
    if obliqueness(law).is_oblique:
        return None
    if given is not None:
        return given if ignores_free(law.dynamics.geometry.free, given.table) else None
    if isinstance(law.dynamics, Frozen):
        return None

    def both(x: Tensor) -> Tensor:
        return torch.cat([source(x) for source in sources], 1)

    return law.remember(("ring", *sources), lambda: found_ring(law, both))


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
    lattice: Lattice | None = None,
) -> Control:
    """Without an `adjoint` equation it has ψ alone."""
    psi = new_psi(forward, hidden, activation, features, lattice)
    psi_adjoint: Function | None = None
    if adjoint is not None and forward.dynamics.has_density:
        signs = forward.dynamics.reflection(forward.law.probes[:256])
        parity = None if signs is None else _parity(forward, adjoint, signs)
        if signs is None or parity is None:
            psi_adjoint = new_psi(adjoint, hidden, activation, features, lattice)
        elif (signs > 0).all() and (parity > 0).all():
            psi_adjoint = psi
        else:
            psi_adjoint = Reflected(psi, signs, parity).to(forward.call.device, non_blocking=True)
    return sized(Control(psi, psi_adjoint), forward.dynamics.size)
