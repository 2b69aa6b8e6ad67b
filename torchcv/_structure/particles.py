"""Which positions make a particle, and which pairs of particles are of one kind."""

from __future__ import annotations

import torch
from torch import Tensor

from .._foundation.caching import cached
from .free_directions import idle_directions
from .interactions import kinds, lasting_coupling
from .structure import Structure

_LEAST_PARTICLES = 3
# At most. A current has so many components, and a tensor such as the stress its square.
AXES_OF_SPACE = 3
# Each kind of pair is a loop of its own. Further species count as one.
_MOST_SPECIES = 3


def _moved_together(structure: Structure) -> Tensor | None:
    """Particles that all differ show by this: nothing changes when they all move along an axis."""
    ways = idle_directions(structure).directions(structure.dynamics.dim)
    is_split = ((ways == 0) | (ways == 1)).all() and (ways.sum(0) == 1).all()
    if not is_split or ways.sum(1).diff().any():
        return None
    return ways.nonzero()[:, 1].view(len(ways), -1).T


@cached
def find_particles(structure: Structure) -> Tensor | None:
    """Their positions, (particles, axes of space), if all positions belong to some that interact."""
    dynamics, alike = structure.dynamics, structure.alike
    is_whole = sum(each.numel() for each in alike) == dynamics.dim
    found = torch.cat(alike) if is_whole else _moved_together(structure)
    if found is None or len(found) < _LEAST_PARTICLES or found.shape[1] > AXES_OF_SPACE:
        return None
    own, meet = kinds(dynamics.geometry)[found], structure.coupling[found[:, 0]][:, found[:, 0]]
    return found if (own == own[0]).all() and meet.sum() > len(found) else None


def pair_kinds(structure: Structure, particles: Tensor) -> list[Tensor]:
    """All pairs, as (2, pairs) for each kind: by their species, and by whether a bond joins them."""
    firsts, species = particles[:, 0], torch.zeros(structure.dynamics.dim, dtype=torch.long)
    for number, members in enumerate(structure.alike[:_MOST_SPECIES], 1):
        species[members] = number
    pairs = torch.triu_indices(len(particles), len(particles), 1)
    both = species[firsts[pairs]].sort(0).values
    # Particles that may be exchanged have stayed together by chance.
    is_bond = lasting_coupling(structure)[firsts[pairs[0]], firsts[pairs[1]]] & (both[0] == 0)
    kind = 2 * (both[0] * (_MOST_SPECIES + 1) + both[1]) + is_bond
    return [pairs[:, kind == each] for each in kind.unique()]
