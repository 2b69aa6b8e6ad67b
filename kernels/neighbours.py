"""Neighbour lists: which sweeps can have one, and when it is to be made anew.

A list holds the pairs that lie within the reach of the cutoff plus a skin, and lasts until a
particle has moved by half the skin. It keeps the order of the terms, and leaves out only those that
add zero. So no result depends on it, and it is free to tune itself as it runs. The formulas here
are graphs that both back ends write out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from .cutoffs import Cutoff, masks_of, vanish
from .distances import Gap, Nearness, nearness
from .evaluator import Evaluator
from .graph import ZERO, Node, maximum, minimum, node, ordered, rewrite, where
from .sweeps import Sweep, changes, planned, read_by
from .tables import Scatter, Table

# With fewer terms than this to a particle, as for bonds, watching the particles costs as much.
_LEAST_TERMS_PER_PARTICLE = 8
# A launch of fewer keeps no list.
FEWEST_STEPS = 3
# Skins, as shares of the reach: the first, the least and the most; and the factor of a change.
_FIRST_SKIN, _LEAST_SKIN, _MOST_SKIN, _SKIN_FACTOR = 0.3, 0.05, 1.0, 1.1
# Savings count for so many lists. Once they are spent, no list is kept for so many runs.
_MOST_CREDIT, _REST = 8, 256
# Positions and the user's own formula are rounded by so many ε of the largest coordinate.
_ROUNDINGS = 16
# What reading a term's number from a list adds to its cost.
_INDIRECTION = 1.1
# For models of the cost: the terms that a particle takes in a dense fluid, making lists included;
# and the trajectories that share a list.
_USUAL_TERMS, _USUAL_LANES = 32, 8


class Particles(NamedTuple):
    """For each axis, the array that holds their coordinate, and the places in it."""

    arrays: tuple[Node, ...]
    places: tuple[Table, ...]

    @property
    def size(self) -> int:
        return len(self.places[0])


class Upkeep(NamedTuple):
    """What a list knows of itself. `listed` is negative while there is none."""

    reach: Node
    skin: Node
    listed: Node
    # The runs that it has served, and those that are still to go without one.
    age: Node
    rest: Node
    # The terms that lists have saved, less those that making them took.
    credit: Node

    @classmethod
    def first(cls, reach: Node, rest: Node = ZERO) -> Upkeep:
        return cls(reach, _FIRST_SKIN * reach, ZERO - 1, ZERO, rest, ZERO)

    def later(self) -> Upkeep:
        return self._replace(age=self.age + 1, rest=maximum(self.rest - 1, 0))

    def is_due(self, farthest: Node) -> Node:
        """From the largest squared move of a particle. One that is NaN ends a list too."""
        lasts = node("le", 0, self.listed) & node("le", 4 * farthest, self.skin * self.skin)
        return where(lasts | (self.rest > 0), 0, 1) > 0

    def reviewed(self, terms: int, making: float, dimensions: int) -> Upkeep:
        """At the end of a list. `making` one costs as much as running so many of all `terms`.

        A thicker skin makes lists last longer in proportion, and lengthens them as a volume.
        """
        growth = self.listed * dimensions * self.skin / (self.reach + self.skin)
        skin = self.skin * where(growth * self.age < making, _SKIN_FACTOR, 1 / _SKIN_FACTOR)
        skin = minimum(maximum(skin, _LEAST_SKIN * self.reach), _MOST_SKIN * self.reach)
        saved = (terms - _INDIRECTION * self.listed) * self.age - making
        was_none = self.listed < 0
        credit = where(was_none, making, minimum(self.credit + saved, _MOST_CREDIT * making))
        rest = where(credit < 0, _REST, 0)
        return Upkeep(self.reach, where(was_none, self.skin, skin), ZERO - 1, ZERO, rest, credit)


class Neighbourhood(NamedTuple):
    """A sweep whose terms add nothing unless their two `ends` lie within `reach` of each other.

    The ends number the `particles`, one group after the other. Lists hold them at their `position`.
    """

    particles: tuple[Particles, ...]
    ends: tuple[Table, Table]
    scales: tuple[Node, ...]
    periods: tuple[Node | None, ...]
    # In terms of the graph that the sweep was cut from.
    reach: Node

    @property
    def key(self) -> Hashable:
        """Sweeps with the same can share a list, as the two half steps of a scheme do."""
        return self[1:]

    @property
    def size(self) -> int:
        return sum(group.size for group in self.particles)

    @property
    def terms(self) -> int:
        return len(self.ends[0])

    @property
    def usual_share(self) -> float:
        """A model of the share of its terms that a list holds. Known lengths may show it to be more."""
        share, lengths = _USUAL_TERMS * self.size / self.terms, [self.reach, *self._units()]
        if None not in self.periods and all(n.args or n.op == "const" for n in ordered(lengths)):
            reach, *sides = Evaluator(lengths)(torch.empty(1, 0), [])[0].abs().tolist()
            ball = (math.pi**0.5 * (1 + _FIRST_SKIN) * reach) ** len(sides) / math.gamma(
                len(sides) / 2 + 1
            )
            share = max(share, 1 - (1 - min(1, ball / math.prod(sides))) ** _USUAL_LANES)
        return min(1, share)

    def _units(self) -> list[Node]:
        return [s if p is None else s * p for s, p in zip(self.scales, self.periods, strict=True)]

    def position(self, x: Sequence[Node]) -> list[Node]:
        """In periods, along the axes that have one."""
        return [own if p is None else own * (1 / p) for own, p in zip(x, self.periods, strict=True)]

    def extent(self, position: Sequence[Node]) -> Node:
        return sum((abs(u) * unit for u, unit in zip(position, self._units(), strict=True)), ZERO)

    def square(self, both: Sequence[Node], rounded: Callable[[Node], Node]) -> tuple[Node, Node]:
        """Of the distance between two positions, as a sum and a uniform factor."""
        total, units = ZERO, self._units()
        for a, b, period, unit in zip(both, both[len(units) :], self.periods, units, strict=False):
            gap = a - b if period is None else a - b - rounded(a - b)
            gap = gap if unit is units[0] else gap * (unit / units[0])
            total = gap * gap if total is ZERO else node("fma", gap, gap, total)
        return total, units[0] * units[0]

    def limit(self, upkeep: Upkeep, extent: Node, epsilon: float) -> Node:
        """A pair is listed if the sum from `square` lies below this."""
        radius = upkeep.reach + upkeep.skin
        radius = (radius + _ROUNDINGS * epsilon * (extent + radius)) / self._units()[0]
        return radius * radius


def _oriented(sweep: Sweep, gaps: Sequence[Gap]) -> list[list[tuple[Node, Table]]]:
    """For each of the two ends, where its coordinates lie."""
    pairs = [[read_by(sweep.leaves[end]) for end in gap.ends] for gap in gaps]
    for pair in pairs[1:]:
        if pair[0][1].shifted[1] != pairs[0][0][1].shifted[1]:
            pair.reverse()
    return [[pair[end] for pair in pairs] for end in (0, 1)]


def _numbered(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns, and which of them each column is."""
    # Mostly the first coordinate tells the particle, and then nothing has to be sorted.
    known = np.full((len(places), places[0].max() + 1), -1)
    known[:, places[0]] = places
    if (known[:, places[0]] == places).all():
        return known[:, known[0] >= 0], (known[0] >= 0).cumsum()[places[0]] - 1
    distinct, numbers = np.unique(places, axis=1, return_inverse=True)
    return distinct, numbers.ravel()


def _neighbourhood(sweep: Sweep, found: Sequence[Nearness]) -> Neighbourhood | None:
    gaps = found[0].gaps
    if not all(sweep.leaves[end].count for gap in gaps for end in gap.ends):
        return None
    groups: dict[tuple[Node, ...], list[np.ndarray]] = {}
    for end in _oriented(sweep, gaps):
        arrays, tables = zip(*end, strict=True)
        groups.setdefault(arrays, []).append(np.stack([table.values for table in tables]))
    particles: list[Particles] = []
    ends: list[Table] = []
    for arrays, places in groups.items():
        distinct, numbers = _numbered(np.concatenate(places, 1))
        ends += map(Table, np.split(numbers + sum(p.size for p in particles), len(places)))
        particles.append(Particles(arrays, tuple(map(Table, distinct))))
    if sweep.count < _LEAST_TERMS_PER_PARTICLE * sum(group.size for group in particles):
        return None
    bound = found[0].bound
    for each in found[1:]:
        bound = maximum(bound, each.bound)
    (bound,) = rewrite([bound], lambda n: sweep.leaves[n.detail] if n.op == "input" else n)
    if bound.count:
        everywhere = Scatter(1, (Table(np.zeros(sweep.count, int)),), largest=True)
        bound = node("entry", node("scatter", bound, detail=everywhere), detail=0)
    scales, periods = zip(*((gap.scale, gap.period) for gap in gaps), strict=True)
    return Neighbourhood(tuple(particles), (ends[0], ends[1]), scales, periods, node("sqrt", bound))


def neighbourhood_of(sweep: Sweep) -> Neighbourhood | None:
    """By one cutoff if that ends all its terms, and otherwise by the longest of several."""

    def is_fixed(place: int) -> bool:
        leaf = sweep.leaves[place]
        return bool(leaf.count) and read_by(leaf)[0].op in ("params", "constants")

    near: dict[Cutoff, Nearness] = {}
    for cutoff in masks_of(sweep):
        if found := nearness(*cutoff, is_fixed):
            near[cutoff] = found
    alike = [[c for c in near if near[c].gaps == each.gaps] for each in near.values()]
    for cutoffs in [*([cutoff] for cutoff in near), *alike]:
        if vanish(sweep.values, cutoffs):
            return _neighbourhood(sweep, [near[cutoff] for cutoff in cutoffs])
    return None


@lru_cache(maxsize=128)
def listed_shares(roots: tuple[Node, ...]) -> dict[int, float]:
    """For the counts of the sweeps that have lists, a model of the share of their work that is left."""
    if not any(current.op == "where" and current.count for current in ordered(roots)):
        return {}
    sweeps = (
        step for step in planned(list(changes(roots).values())).steps if isinstance(step, Sweep)
    )
    nears = filter(None, map(neighbourhood_of, sweeps))
    return {near.terms: near.usual_share for near in nears}
