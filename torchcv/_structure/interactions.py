"""Which positions act on which, and which particles are alike."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._dynamics.dynamics import Dynamics
from .._dynamics.geometry import Geometry, with_momenta
from .._foundation.caching import cached
from .._foundation.functions import Function, gradient
from .._foundation.precision import ROUNDING
from .._foundation.seeds import fixed_normals, host_generator
from .._foundation.sizes import CACHED_NUMBERS
from .scales import FEW, SOME, Scales


def drift_and_noise(dynamics: Dynamics, x: Tensor) -> Tensor:
    """The drift and the size of the noise, (K, quantities, dim)."""
    shaking = dynamics.own_noise(x)
    shaking = dynamics.diffusion(x).square().sum(2) if shaking is None else shaking
    both = torch.cat([dynamics.drift(x), shaking.expand(len(x), -1)], 1)
    return both.unflatten(1, (-1, dynamics.dim))


def _felt(scales: Scales, quantities: Function, x: Tensor) -> Tensor:
    """Whether, at the one state `x`, the position of a row changes the `quantities` of a column."""
    dynamics, dim = scales.dynamics, scales.dynamics.dim
    nudges = torch.eye(dim, dtype=torch.float64).repeat(1, dynamics.size // dim)
    both = quantities(
        torch.cat([x, dynamics.geometry.inside(x + 0.1 * scales.resolution * nudges)])
    )
    return ((both[1:] - both[0]).abs() > 1e-12 * both[0].abs().amax(1, True)).any(1)


@cached
def _meetings(scales: Scales) -> Tensor:
    """At how many of `FEW` states the position of a row acts on that of a column."""
    each = (
        _felt(scales, partial(drift_and_noise, scales.dynamics), x)
        for x in scales.states[:FEW, None]
    )
    return sum(each, torch.zeros((), dtype=torch.uint8)).fill_diagonal_(FEW)


def find_coupling(scales: Scales) -> Tensor:
    return _meetings(scales) > 0


def lasting_coupling(scales: Scales) -> Tensor:
    """The part of it that holds at every state, as a bond does and a collision does not."""
    return _meetings(scales) == FEW


def changes_partners(scales: Scales) -> bool:
    """Whether most of those that meet are apart at some states."""
    lasting, ever = (each(scales).triu(1).sum() for each in (lasting_coupling, find_coupling))
    return bool(2 * lasting < ever)


def source_slopes(scales: Scales, sources: Sequence[Function], turn: int, x: Tensor) -> Tensor:
    """Of a mixture of each one's components that depends on the `turn`: (K, quantities, dim)."""

    def mixed(source: Function, y: Tensor) -> Tensor:
        values = source(y)
        return values * fixed_normals(turn + 1, values.shape[1])[turn]

    slopes = torch.cat([gradient(partial(mixed, source), x) for source in sources], 1)
    return slopes.nan_to_num(0, 0, 0).unflatten(1, (-1, scales.dynamics.dim))


def source_coupling(scales: Scales, sources: Sequence[Function]) -> Tensor:
    """Which positions share a term of the `sources`."""
    first, second = (
        _felt(scales, partial(source_slopes, scales, sources, turn), scales.states[turn, None])
        for turn in range(2)
    )
    return first | second


def kinds(geometry: Geometry) -> Tensor:
    """For each position, what a ψ must respect: its period, its walls, and whether it is free."""
    free = [float(axis in geometry.free.axes) for axis in range(geometry.dim)]
    rows = geometry.periods[: geometry.dim], geometry.walls.lows, geometry.walls.highs, free
    return torch.tensor(rows, dtype=torch.float64).T


def are_alike(a: Tensor, b: Tensor) -> bool:
    return bool(((a - b).abs() <= ROUNDING * b.abs().amax((0, -1), True)).all())


def _kept_by(scales: Scales, orders: Tensor, states: Tensor) -> Tensor:
    """For each of the `orders` of the positions, whether it leaves the SDE as it is at `states`."""
    dynamics, own = scales.dynamics, kinds(scales.dynamics.geometry)
    moved = states[:, with_momenta(orders, dynamics.dim, dynamics.size)].transpose(0, 1)
    both = drift_and_noise(dynamics, torch.cat([states, moved.flatten(0, 1)]))
    here, there = both[: len(states)], both[len(states) :].unflatten(0, (len(orders), -1))
    gaps = (there - here[..., orders].movedim(2, 0)).abs()
    return (gaps <= ROUNDING * here.abs().amax(2, True)).flatten(1).all(1) & (
        own[orders] == own
    ).flatten(1).all(1)


def is_symmetry(scales: Scales, order: Tensor, sources: Sequence[Function], states: Tensor) -> bool:
    """Whether the SDE and the `sources` stay as they are when the positions are taken in this order."""
    moved = states[:, with_momenta(order, len(order), states.shape[1])]
    same = (are_alike(source(moved)[..., None], source(states)[..., None]) for source in sources)
    return bool(_kept_by(scales, order[None], states)) and all(same)


def shuffled(alike: Sequence[Tensor], dim: int) -> Tensor:
    """One order of the positions in which every particle that is `alike` has another's place."""
    order = torch.arange(dim)
    for members in alike:
        turn = members[torch.randperm(len(members), generator=host_generator())]
        order[turn] = turn.roll(1, 0)
    return order


def find_alike(scales: Scales) -> list[Tensor]:
    """For each species of three or more particles that may be exchanged: their positions, by row."""
    dim, states = scales.dynamics.dim, scales.states

    def partners(rows: Tensor) -> Tensor:
        orders = torch.arange(dim).repeat(len(rows), 1)
        orders.scatter_(1, rows[:1].expand_as(rows), rows).scatter_(
            1, rows, rows[:1].expand_as(rows)
        )
        pieces = orders.split(max(1, CACHED_NUMBERS // dim))
        return torch.cat([_kept_by(scales, piece, states[:2]) for piece in pieces])

    def is_borne_out(species: list[Tensor]) -> bool:
        """By many states, since particles that are far apart hide their differences."""
        return bool(species) and is_symmetry(scales, shuffled(species, dim), [], states[: 4 * SOME])

    every = torch.arange(own := scales.dynamics.geometry.own_dim)
    sizes = [size for size in (1, 2, 3) if own % size == 0 and own >= 3 * size]
    for rows in (
        r for size in sizes for r in (every.view(-1, size), every.view(size, -1).T)[:size]
    ):
        # A few from each end tell whether the positions are laid out like this.
        if not any(partners(few).sum() > 1 for few in (rows[:FEW], rows.flip(0)[:FEW])):
            continue
        if is_borne_out([rows]):
            return [rows]
        species = list[Tensor]()
        for _ in range(FEW):
            if len(rows := rows.flip(0)) < 3:
                break
            same = partners(rows).index_fill(0, torch.tensor(0), True)
            species, rows = species + [rows[same]] * (int(same.sum()) > 2), rows[~same]
        if is_borne_out(species):
            return species
    return []
