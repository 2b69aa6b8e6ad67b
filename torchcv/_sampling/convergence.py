"""Whether walkers have forgotten where they began, as far as any answer can depend on it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.freedom import Free
from .._dynamics.geometry import with_momenta
from .._foundation.seeds import fixed_normals
from .._structure.slow_modes import with_slow_modes
from .._structure.structure import Structure
from ..kernels import sent, sent_like

# Half of a trial must forget its start. A correlation may not pass for noise beyond the first of
# these, nor their mean over all features beyond the second.
_MOST_CORRELATION, _MOST_ON_AVERAGE = 0.4, 0.15
# The wave vectors of the structure factors, for each dimension of space.
_WAVES = 12


def _structure_factors(angles: Tensor) -> Tensor:
    """Of (K, particles, space), in all directions and to beyond the first peak. A glass freezes them."""
    _, particles, space = angles.shape
    lengths = torch.linspace(1, 2 * particles ** (1 / space), _WAVES * space, dtype=torch.float64)
    ways = functional.normalize(fixed_normals(len(lengths), space), dim=1)
    waves = sent_like((ways * lengths[:, None]).round().unique(dim=0), angles).float()
    phases = (angles.float() @ wave for wave in waves)
    return torch.stack([x.cos().mean(1) ** 2 + x.sin().mean(1) ** 2 for x in phases], 1).double()


def slow_features(
    structure: Structure, states: Tensor, idle: Free, alike: Sequence[Tensor]
) -> Tensor:
    """Functions in which a slow mode would show, unless it moves only along the `idle` directions
    or exchanges particles that are `alike`."""
    periods, dim = structure.dynamics.geometry.periods[: states.shape[1]], structure.dynamics.dim
    centre, spread = (
        sent_like(each[: len(periods)], states) for each in (structure.centre, structure.spread)
    )
    z, periodic = (idle.reduced(states) - centre) / spread, sent_like(periods, states) > 0
    both = [torch.where(periodic, z.sin(), z), torch.where(periodic, z.cos(), (z * z / 4).tanh())]
    if not alike:
        return torch.cat(both, 1)
    exchanged = {i for members in alike for i in members.flatten().tolist()}
    features = [
        each[:, [i for i in range(len(periods)) if i % dim not in exchanged]] for each in both
    ]
    for members in alike:
        columns = sent(with_momenta(members, dim, len(periods)), states.device)
        features += [each[:, columns].mean(1) for each in both]
        if angles := [axis for axis, i in enumerate(members[0].tolist()) if periods[i]]:
            features.append(_structure_factors(z[:, columns[:, angles]]))
    return torch.cat(features, 1)


def _noise(count: int, features: int) -> float:
    """What chance makes of the largest of so many means over `count` walkers."""
    return (2.5 + math.sqrt(2 * math.log(1 + features))) / math.sqrt(count)


def _standardised(features: Tensor) -> Tensor:
    """Those that vary, by their mean and spread in the later half of the rounds."""
    later = features[len(features) // 2 :]
    spread = later.std((0, 1))
    varying = ~(spread <= 1e-9 * features.abs().amax((0, 1)))
    return (features - later.mean((0, 1)))[..., varying] / spread[varying]


def has_drifted(features: Tensor) -> bool:
    """From (1 + rounds, walkers, n): whether the first walkers are unlike the later ones."""
    first = _standardised(features)[0]
    if not first.numel():
        return False
    spread, noise = first.std(0), _noise(*first.shape)
    return bool(
        ((first.mean(0).abs() > noise * spread.clamp_min(1) * 2**0.5) | (spread < 0.5)).any()
    )


def correlation_left(features: Tensor) -> float | None:
    """From (1 + rounds, walkers, n): the most that half of the rounds leave, if they forget the start.

    The two halves of the walkers began in different places, and must now look alike.
    """
    lag, count = len(features) // 2, features.shape[1]
    features = with_slow_modes(features, lag // 2)
    if not (z := _standardised(features)).numel():
        return _MOST_CORRELATION
    noise = _noise(count, z.shape[2])
    first, second = z[lag:].mean(0).chunk(2)
    z = z - z.mean(1, keepdim=True)
    products = z[:-lag] * z[lag:]
    correlations = products.mean((0, 1))
    # Products from several origins halve the variance at least.
    allowed = (noise * products.square().mean((0, 1)).div(2).sqrt()).clamp_max(_MOST_CORRELATION)
    agree = (first.mean(0) - second.mean(0)).abs() < 2 * noise
    forgot = ((correlations.abs() <= allowed) & agree).all() and not has_drifted(features)
    forgot = forgot and correlations.mean() < _MOST_ON_AVERAGE
    return min(noise / math.sqrt(2), _MOST_CORRELATION) if forgot else None
