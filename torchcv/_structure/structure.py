"""All that is found out about an SDE. The other files of this folder hold the searches."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._dynamics.bounds import USE_WALLS, Bounds
from .._dynamics.dynamics import Dynamics
from .._dynamics.freedom import Free
from .._dynamics.geometry import Geometry
from .._foundation.seeds import fixed_normals
from .._foundation.trial_states import generic_states
from ..kernels import phase
from .boundaries import Obliqueness, open_edge
from .clocks import find_drive
from .domain import defined_positions, find_domain
from .free_directions import find_free
from .interactions import changes_partners, find_alike, find_coupling
from .invariants import Invariants, find_invariants
from .jumps import Sharpness, find_sharpness, require_no_jump
from .mismatch import Mismatch, find_mismatch
from .scales import FEW, SOME, Scales


def explored(dynamics: Dynamics) -> Dynamics:
    """With its geometry completed from the functions as they are now, at states of all sizes."""
    none, generic = Bounds.none(dynamics.dim), generic_states(dynamics.dim)
    bare = dynamics.within(replace(dynamics.geometry, ends=none, curved=False))
    ends, curved = find_domain(bare)
    geometry = replace(bare.geometry, ends=ends if curved else ends & bare.poles(), curved=curved)
    bounded = geometry.bounds.axes
    lines = [i for i in range(dynamics.dim) if not geometry.periods[i] and i not in bounded]
    inside = [defined_positions(dynamics)] if curved else []
    inside += [geometry.bounds.spread_over(generic[:5])] if bounded else []
    states = geometry.inside(torch.cat([*inside, generic]))
    geometry = replace(geometry, drive=find_drive(bare, states))
    if geometry.hides_clock:
        times = geometry.periods[geometry.own_dim] * (fixed_normals(SOME) % 1)
        some = geometry.shown(states[torch.arange(SOME) % 5])
        bare.require_periodic(geometry.at_time(some, times), geometry.own_dim)
    return _freed(dynamics, geometry, find_free(bare.coefficients, states, lines, geometry.periods))


def confirmed(dynamics: Dynamics, typical: Tensor) -> Dynamics:
    """With only the directions that are free at these positions too.

    Round the origin, a steep term may hide a gentle one.
    """
    geometry, centre = dynamics.geometry, typical[0]
    states = geometry.inside(torch.cat([typical[1:], centre + generic_states(dynamics.dim)]))
    around = lambda q: dynamics.coefficients(centre + q)
    free = find_free(around, states - centre, geometry.free.moved, geometry.periods)
    return (
        _freed(dynamics, geometry, free) if len(free.fixed) < len(geometry.free.fixed) else dynamics
    )


def _freed(dynamics: Dynamics, geometry: Geometry, free: Free) -> Dynamics:
    geometry = replace(geometry, free=free)
    return dynamics.within(replace(geometry, is_driven=dynamics.drives(geometry)))


@dataclass(frozen=True, eq=False)
class Structure(Scales):
    """An SDE's domain, periods and free directions, which are in its geometry, and what holds at
    its typical states. Each of the latter is found when it is first asked for.

    Attributes:
        from_sampler: whether the states are the user's. They may then lie on a surface, or be a
            start from which the positions wander off.
    """

    from_sampler: bool = False

    @classmethod
    def of(cls, dynamics: Dynamics, states: Tensor, from_sampler: bool = False) -> Structure:
        return cls(**vars(Scales.at(dynamics, states)), from_sampler=from_sampler)

    @cached_property
    def reflection(self) -> Tensor | None:
        """Signs s such that L* is L in the coordinates s·x: the dynamics is reversible up to those."""
        if self.mismatch.is_all:
            return self.states.new_ones(self.dynamics.size)
        return self.dynamics.reflection(self.states[:256]) if self.dynamics.has_density else None

    @cached_property
    def is_reversible(self) -> bool:
        """Whether L* is L."""
        return self.reflection is not None and bool((self.reflection > 0).all())

    @cached_property
    def mismatch(self) -> Mismatch:
        """Between the user's density and the stationary one."""
        with torch.no_grad():
            return find_mismatch(self)

    @cached_property
    def surface(self) -> Invariants | None:
        """The one that the states lie on and that the dynamics keeps to."""
        if not (self.from_sampler or self.dynamics.start is not None) or self.dynamics.has_momenta:
            return None
        return find_invariants(self.dynamics, self.states, constant=True)

    @cached_property
    def obliqueness(self) -> Obliqueness:
        with torch.no_grad():
            is_oblique = self.dynamics.reflects_obliquely(self.states[:FEW])
            return Obliqueness(is_oblique, self.dynamics.shear(self.states) if is_oblique else None)

    @cached_property
    def coupling(self) -> Tensor:
        """The interaction graph: whether the position of a row, or its momentum, acts on a column."""
        return find_coupling(self)

    @cached_property
    def alike(self) -> list[Tensor]:
        """For each species of particles that may be exchanged, (particles, positions of each)."""
        return find_alike(self)

    @property
    def is_fluid(self) -> bool:
        """Whether particles that are alike, or that keep no partners, meet in a periodic box."""
        meet = lambda members: self.coupling[members[:, 0]][:, members[:, 0]].sum() > len(members)
        is_periodic = bool(self.periods[: self.dynamics.dim].all())
        return is_periodic and (any(map(meet, self.alike)) or changes_partners(self))

    @cached_property
    def sharpness(self) -> Sharpness:
        with phase("looking for jumps"):
            return find_sharpness(self)

    @cached_property
    def _open_edge(self) -> str | None:
        return open_edge(self)

    def require_regular(self, negligible: float = math.inf) -> None:
        """Raise if trajectories would leave the domain, or pass a jump that is not `negligible`."""
        if self._open_edge:
            names = " or ".join(function.name for function in self.dynamics.functions)
            raise ValueError(
                f"the {names} is infinite or undefined {self._open_edge}, and the dynamics does not "
                f"keep trajectories away from there. {USE_WALLS}"
            )
        require_no_jump(self.sharpness.jump, self.dynamics.density_name, negligible)
