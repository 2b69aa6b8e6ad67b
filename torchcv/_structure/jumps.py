"""Finds where a density changes abruptly. A force feels no jump, so trajectories pass through it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._dynamics.bounds import USE_WALLS
from .._dynamics.thermal import Thermal
from .._foundation.precision import EPSILON
from .._foundation.seeds import host_generator
from .scales import Scales

# Segments begin four spreads long, and are halved until what is left in them is as good as a jump.
_LONGEST, _SHORTEST = 4.0, 1e-5
# Long segments are drawn to steep walls and lose a small jump, so fresh ones join for some levels.
_SEGMENTS, _FRESH_LEVELS, _FOLLOWED = 256, 9, 48
# A fall of the log-density beyond this, to minus infinity too, counts as this.
_DEEPEST = 30.0
# Over two halvings a kink's defect falls to a quarter, and an unresolved step's hardly at all.
_PERSISTENT = 0.6
# A smaller step in the log-density changes a result by less than any tolerance that is reachable.
_SLIGHT = 1e-3
# At a jump, one difference is this many times all the others together.
_ABRUPT = 100
# Up to so many positions, the median log-density says what is typical; beyond, a segment's own start.
_FEW_POSITIONS = 3
# Of the spread. This near to the end of its support, a density may be singular.
_BESIDE_AN_END = 0.05


class Jump(NamedTuple):
    """`effect` is its size, up to 1, times the density there relative to a typical one."""

    size: float
    effect: float
    place: list[float]


class Sharpness(NamedTuple):
    """The largest jump, and the width of the narrowest smooth step along each position."""

    jump: Jump | None
    widths: Tensor


class _Stretches(NamedTuple):
    """The log-density at five even steps along one axis from `ends`, less a `typical` one."""

    ends: Tensor
    axes: Tensor
    typical: Tensor
    levels: Tensor

    def take(self, chosen: Tensor) -> _Stretches:
        return _Stretches(*(field[chosen] for field in self))

    @property
    def weights(self) -> Tensor:
        return self.levels.amax(-1).clamp_max(0).exp()

    @property
    def defects(self) -> Tensor:
        """Fourth differences, which vanish with the length wherever the density is smooth."""
        return (self.levels.diff(4)[..., 0].abs() * self.weights).nan_to_num(0)


class _JumpSearch:
    def __init__(self, scales: Scales) -> None:
        self._dynamics, self._probes, self._spread = scales.dynamics, scales.states, scales.spread
        self._generator = host_generator()

    def _level(self, x: Tensor, axes: Tensor) -> Tensor:
        """log(aμ), with a the noise's variance along the axis: where a jumps, μ must jump too."""
        sigma = self._dynamics.diffusion(x)
        geometry = self._dynamics.geometry
        level = self._dynamics.log_density(x[:, : self._dynamics.dim])
        if geometry.bounds:
            beside_an_end = (geometry.ends.distances(x) < _BESIDE_AN_END * self._spread).any(1)
            level = level.where(geometry.walls.holds(x) & ~beside_an_end, math.nan)
        if len(sigma) == 1:
            return level
        variance = sigma[torch.arange(len(x)), axes].square().reshape(len(x), -1).sum(1)
        return level + variance.where(variance != 0, 1).log()

    def _moved(self, x: Tensor, axes: Tensor, distances: Tensor) -> Tensor:
        return x.scatter_add(1, axes[:, None], (distances * self._spread[axes])[:, None])

    def _levels(self, ends: Tensor, axes: Tensor, typical: Tensor, distances: Tensor) -> Tensor:
        count, every = len(distances), axes.repeat_interleave(len(distances))
        x = self._moved(ends.repeat_interleave(count, 0), every, distances.repeat(len(ends)))
        return (self._level(x, every).view(-1, count) - typical[:, None]).clamp_min(-_DEEPEST)

    def fresh(self, length: float) -> _Stretches:
        dim, shape = self._dynamics.dim, (_SEGMENTS,)
        x = self._probes[torch.randint(len(self._probes), shape, generator=self._generator)]
        # A drive may switch on and off.
        axes = torch.randint(self._dynamics.geometry.own_dim, shape, generator=self._generator)
        typical = self._level(x, axes)
        if dim <= _FEW_POSITIONS and self._dynamics.has_density:
            typical = typical.maximum(typical.nanmedian())
        shares = torch.rand(shape, dtype=x.dtype, generator=self._generator)
        ends, distances = self._moved(x, axes, -length * shares), torch.arange(5).to(x) * length / 4
        return _Stretches(ends, axes, typical, self._levels(ends, axes, typical, distances))

    def halved(self, old: _Stretches, length: float) -> _Stretches:
        """The roughest of three overlapping halves, each of this `length`."""
        between = torch.arange(1, 8, 2).to(old.ends) * length / 4
        nine = old.levels.repeat_interleave(2, 1)[:, :-1]
        nine[:, 1::2] = self._levels(old.ends, old.axes, old.typical, between)
        halves = nine.unfold(1, 5, 2)
        best = old._replace(levels=halves).defects.argmax(1)
        ends = self._moved(old.ends, old.axes, best.to(old.ends) * length / 2)
        return old._replace(ends=ends, levels=halves[torch.arange(len(best)), best])


def _largest_jump(segments: _Stretches, dim: int) -> Jump | None:
    changes = segments.levels.diff().abs()
    sizes = changes.amax(1)
    abrupt = sizes > _ABRUPT * (changes.sum(1) - sizes)
    effects = (sizes.clamp_max(1) * segments.weights).where(abrupt, 0)
    worst = int(effects.argmax())
    if not effects[worst] > EPSILON:
        return None
    size = math.inf if segments.levels[worst].min() == -_DEEPEST else float(sizes[worst])
    return Jump(size, float(effects[worst]), segments.ends[worst, :dim].tolist())


def find_sharpness(scales: Scales) -> Sharpness:
    """Follows the roughest of many segments through typical states, halving them as it goes."""
    dim = scales.dynamics.dim
    widths = scales.states.new_full((dim,), math.inf)
    # Under a force the potential is not the density, but trajectories miss its jumps all the same.
    if not (scales.dynamics.has_density or isinstance(scales.dynamics, Thermal)):
        return Sharpness(None, widths)
    search, length = _JumpSearch(scales), _LONGEST
    shortest = _SHORTEST * float((scales.resolution / scales.spread).min())
    segments, history = search.fresh(length), []
    while length > shortest:
        defects = segments.defects
        history.append((float(defects.max()), int(segments.axes[defects.argmax()]), length))
        joining = len(history) < _FRESH_LEVELS
        if not joining and history[-1][0] < EPSILON:
            break
        length /= 2
        roughest = defects.topk(_SEGMENTS if joining else _FOLLOWED).indices
        segments = search.halved(segments.take(roughest), length)
        if joining:
            segments = _Stretches(*map(torch.cat, zip(segments, search.fresh(length), strict=True)))
    jump = _largest_jump(segments, dim)
    for (before, _, _), (after, axis, length) in zip(history, history[2:], strict=False):
        if after > max(_PERSISTENT * before, _SLIGHT, 4 * jump.effect if jump else 0):
            widths[axis] = length * scales.spread[axis] / 4
    return Sharpness(jump, widths)


def require_no_jump(jump: Jump | None, name: str, negligible: float) -> None:
    """Raise if a jump would change results by a relative amount that is not `negligible`."""
    if jump is None or jump.effect <= min(negligible, _SLIGHT):
        return
    place = ", ".join(f"{number:.4g}" for number in jump.place[:6]) + ", …" * (len(jump.place) > 6)
    size = "to infinity" if jump.size == math.inf else f"of {jump.size:.3g}"
    unit = " kT" if name == "potential" and jump.size < math.inf else ""
    raise ValueError(
        f"{name} must be continuous, found a jump {size}{unit} at [{place}]. The drift does not "
        "feel a jump, so trajectories would follow another law. Smooth it, or shift a potential "
        "with a cutoff so that it is zero there" + f". {USE_WALLS}" * (jump.size == math.inf)
    )
