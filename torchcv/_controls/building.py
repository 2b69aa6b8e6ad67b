"""Makes an untrained control that fits a system's scales and symmetries."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial

import torch
from torch import Tensor, nn

from .._dynamics.freedom import Free
from .._dynamics.frozen import Frozen
from .._dynamics.geometry import with_momenta
from .._foundation.caching import cached
from .._foundation.functions import Function
from .._structure.free_directions import idle_directions
from .._structure.structure import Structure
from .ansatz.dense import Dense
from .ansatz.reflected import Reflected
from .ansatz.site_sum import SiteSum
from .ansatz.stein import SteinField, own_columns
from .control import Control, sized
from .equation import Equation
from .lattice import Lattice, ignores_free, require_alike, within_window
from .networks.features import DefaultFeatures, OwnFeatures
from .networks.network import SMALL_NETWORK
from .windows import SiteWindows, found_windows, products

# A site's network runs once for each site.
_NARROWEST, _USUAL, _WIDEST, _WIDEST_LOCAL = 6, 15, 32, 20


def default_hidden(
    equation: Equation, lattice: Lattice | None = None, every_output: bool = True
) -> list[int]:
    """The paper's 15×15 for its size of problem, and wider for more inputs and outputs.

    With very many inputs it is narrower, so that Gauss–Newton can still train it.
    """
    dynamics, outputs = equation.dynamics, equation.components
    if lattice is not None:
        size = 3 * lattice.table.shape[1] * dynamics.size // dynamics.dim
        return [max(_USUAL, min(_WIDEST_LOCAL, size + 3 * outputs * every_output))] * 2
    width = max(_USUAL, min(_WIDEST, dynamics.size + 3 * outputs * every_output))
    inputs = dynamics.size + sum(map(bool, dynamics.geometry.periods)) + 1
    while width > _NARROWEST and width * (inputs + width + outputs + 2) > SMALL_NETWORK:
        width -= 1
    return [width] * 2


def has_default_features(structure: Structure) -> bool:
    """They respect only walls that reflect each coordinate by itself, if need be after a shear."""
    return not structure.obliqueness.is_lasting


def _features_of(
    structure: Structure, idle: Free, columns: Tensor, bonds: Sequence[Sequence[int]] = ()
) -> DefaultFeatures:
    """For windows with these `columns`, each of which holds coordinates of one kind."""
    geometry, (first, *_) = structure.dynamics.geometry, columns.tolist()
    positions = len(first) * geometry.dim // len(geometry.periods)
    ends = [[e if math.isfinite(e) else None for e in side] for side in astuple(geometry.walls)]
    walled = [(place, i) for place, i in enumerate(first) if i in geometry.walls.axes]
    walls = [(place, ends[0][i], ends[1][i]) for place, i in walled]
    periodic = [geometry.periods[i] > 0 for i in first]
    shear, windows = structure.obliqueness.shear, structure.states[:, columns].flatten(0, 1)
    features = DefaultFeatures(
        periodic, len(first) - positions, walls, idle, bonds, shear is not None
    )
    if shear is not None:
        windows = windows @ features.shear.copy_(shear)
    centre, spread = structure.centre[first], structure.spread[first]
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
    structure = equation.structure
    if not has_default_features(structure):
        raise ValueError(
            "features must be given, and respect the walls, since noise or mass that couples the "
            "coordinates makes these reflect obliquely, in directions that meet or vary; found None"
        )
    idle = idle_directions(structure, equation.source.function)
    # With nothing left to depend on, any input will do for a ψ that is zero.
    return idle if len(idle.fixed) < structure.dynamics.size else Free()


def _window_features(equation: Equation, table: Tensor) -> DefaultFeatures:
    structure, geometry = equation.structure, equation.dynamics.geometry
    require_alike(table, geometry)
    first, felt = table[0].tolist(), structure.coupling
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
        structure, within_window(_idle(equation), table), columns, bonds[: 2 * len(first)]
    )


def _for_each_share(
    lattice: Lattice | None, shape: tuple[int, ...], size: Tensor
) -> tuple[tuple[int, ...], Tensor]:
    """The shape and the size of a network's outputs, from those of the sum over the sites."""
    if lattice is None or lattice.shares is None:
        return shape, size / math.sqrt(len(lattice.table) if lattice else 1)
    count = lattice.shares.shape[1]
    return (count, *shape), size.repeat(count) / lattice.shares.norm()


def new_psi(
    equation: Equation,
    hidden: Sequence[int],
    activation: str,
    own: Function | None,
    lattice: Lattice | None,
) -> Dense | SiteSum:
    call, structure, dynamics = equation.call, equation.structure, equation.dynamics
    features: DefaultFeatures | OwnFeatures
    if lattice is not None:
        features = _window_features(equation, lattice.table)
    elif own is None:
        features = _features_of(structure, _idle(equation), torch.arange(dynamics.size)[None])
    else:
        clock = dynamics.geometry.own_dim if dynamics.geometry.hides_clock else None
        if dynamics.geometry.cell:
            own, clock = dynamics.geometry.timed("features", own), None
        features = OwnFeatures(own, structure.states[:7], clock)
    seed, size = call.stream("weights", equation.adjoint), equation.source.spread
    shape, size = _for_each_share(lattice, equation.source.shape, size)
    network = Dense(features, hidden, shape, activation, call.dtype, seed)
    network.scale.copy_(size * equation.diffusion_time)
    psi = SiteSum(network, lattice, dynamics.dim, dynamics.size) if lattice else network
    return psi.to(call.device, non_blocking=True)


def untrained_field(equation: Equation, hidden: Sequence[int], lattice: Lattice) -> Control:
    """A control whose `psi` is a field, for the mean of the source."""
    call, dynamics = equation.call, equation.dynamics
    own = own_columns(lattice, equation.structure.coupling)
    features = _window_features(equation, lattice.table)
    if (shares := lattice.shares) is not None:
        # The source is made of products of two ψ.
        lattice = lattice._replace(shares=products(shares, shares))
    lengths = equation.structure.resolution[
        with_momenta(lattice.table[0, own], dynamics.dim, dynamics.size)
    ]
    sizes = torch.outer(lengths, equation.spread)
    shape, size = _for_each_share(lattice, sizes.shape, sizes.flatten())
    network = Dense(features, hidden, shape, "tanh", call.dtype, call.stream("field"))
    network.scale.copy_(size)
    field = SteinField(network, lattice, dynamics, own)
    return sized(Control(field.to(call.device, non_blocking=True)), dynamics.size)


def windows_of(forward: Equation, adjoint: Equation | None) -> SiteWindows | None:
    """Those that serve both equations."""
    structure = forward.structure
    if structure.obliqueness.is_oblique or isinstance(structure.dynamics, Frozen):
        return None
    return found_windows(
        structure, *dict.fromkeys(e.source.function for e in (forward, adjoint) if e)
    )


def lattice_of(
    forward: Equation, adjoint: Equation | None, given: Lattice | None
) -> Lattice | None:
    """The `given` one if it can serve, or else that of the interaction graph."""
    if given is None:
        windows = windows_of(forward, adjoint)
        return windows.lattice(windows.width) if windows else None
    is_oblique, free = forward.structure.obliqueness.is_oblique, forward.dynamics.geometry.free
    return given if not is_oblique and ignores_free(free, given.table) else None


def _parity(forward: Equation, adjoint: Equation, signs: Tensor) -> Tensor | None:
    """The signs s of its components for which f(x) = s·g(reflected x), if there are any."""
    f, states = adjoint.source, forward.structure.states
    if f.shape != forward.source.shape:
        return None
    left, right = f.values - f.values[0], forward.source(states * signs)
    right = right - right[0]
    parity = torch.where((left * right).sum(0) < 0, -1, 1).to(left)
    return (
        parity.view(f.shape) if ((left - parity * right).abs() <= 1e-9 * f.spread).all() else None
    )


@cached
def _mirror(forward: Equation, adjoint: Equation) -> tuple[Tensor, Tensor] | None:
    """The signs and the parity with which ψ* follows from ψ, if it does."""
    signs = forward.structure.reflection
    parity = None if signs is None else _parity(forward, adjoint, signs)
    return None if signs is None or parity is None else (signs, parity)


def sides_to_solve(forward: Equation, adjoint: Equation | None) -> list[Equation]:
    """The equations that need a solution of their own."""
    has_own = adjoint and forward.dynamics.has_density and not _mirror(forward, adjoint)
    return [forward, adjoint] if adjoint and has_own else [forward]


def control_of(
    solution: Callable[[Equation], Function], forward: Equation, adjoint: Equation | None
) -> Control:
    """With a `solution` of each of those. Without an `adjoint` equation it has ψ alone."""
    psi, psi_adjoint = solution(forward), None
    if adjoint is not None and forward.dynamics.has_density:
        if (mirror := _mirror(forward, adjoint)) is None:
            psi_adjoint = solution(adjoint)
        elif all((signs > 0).all() for signs in mirror):
            psi_adjoint = psi
        else:
            psi_adjoint = Reflected(psi, *mirror).to(forward.call.device, non_blocking=True)
    return sized(Control(psi, psi_adjoint), forward.dynamics.size)


def solved_control(
    solutions: Sequence[nn.Module],
    forward: Equation,
    adjoint: Equation | None,
    losses: Sequence[float],
) -> Control:
    """From `solutions` on the host, one for each of the `sides_to_solve`."""

    def psi(equation: Equation) -> Function:
        own, device = solutions[-1 if equation.adjoint else 0], equation.call.device
        return own if device.type == "cpu" else copy.deepcopy(own).to(device, non_blocking=True)

    control = control_of(psi, forward, adjoint)
    control.losses = list(losses)
    forward.call.team.copy_weights(control)
    return control


def untrained_control(
    forward: Equation,
    adjoint: Equation | None,
    hidden: Sequence[int],
    activation: str,
    features: Function | None,
    lattice: Lattice | None = None,
) -> Control:
    network = lambda equation: new_psi(equation, hidden, activation, features, lattice)
    return control_of(network, forward, adjoint)


def stein_variate(control: Control, equation: Equation) -> Function:
    """The function of mean zero that a control adds to the source of `equation`."""
    if isinstance(field := control.psi, SteinField):
        return partial(field.divergence, equation.dynamics)
    phi = equation.solution(control.psi).function
    return lambda x: equation.generated(phi, x)[1]
