"""Tests that name single replicas: those that stand still, and those that repeat another."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from .blocks import FALSE_ALARM_RATE, Blocks
from .reading import Series
from .sums import in_blocks

_STRETCHES = 64
# A stretch is still if its largest jump is below this share of the mean stretch's.
_STILL = 0.03
# Replicas are compared pair by pair within groups of this size.
_GROUP = 512
# A weaker dependence, such as conserved momentum leaves between atoms, changes the error little.
_LEAST_CORRELATION = 0.3
_COPY_CORRELATION = 0.9999
# Replicas with fewer distinct values, or fewer changes of weight, could agree by chance.
_LEAST_DISTINCT, _LEAST_CHANGES = 12, 5
_MOST_NAMED = 6


def replica_warnings(series: Series, blocks: Blocks) -> list[str]:
    """At most one sentence for each of the two faults, about the first component that has it."""
    stuck, repeated = [], []
    for component in range(series.components):
        label = series.label(component)
        if still := _still_replicas(blocks.jumps[:, component]):
            where = f" in {_listed('replica', still)}" if series.replicas > 1 else ""
            stuck.append(
                f"{label} is stuck{where}: it stays constant for far longer than elsewhere"
            )
        if pairs := _repeats(blocks.means[:, component]):
            names = [f"{first} and {second}" for first, second in pairs]
            repeated.append(
                f"{label} has replicas that are not independent, so the error is too small: "
                f"{_listed('pair', names)} repeat each other, wholly or in part"
            )
    return stuck[:1] + repeated[:1]


def _listed(noun: str, items: list[int] | list[str]) -> str:
    names = ", ".join(map(str, items[:_MOST_NAMED]))
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return f"{noun}{'s' * (len(items) > 1)} {names}{more}"


def _still_replicas(jumps: Tensor) -> list[int]:
    """Those with a pause that the other pauses do not explain, as they do for a rare event."""
    activity = in_blocks(jumps, min(_STRETCHES, jumps.shape[-1])).amax(-1)
    still = activity < _STILL * activity.mean()
    edges = pad(still.int(), (1, 1)).diff()
    replicas, starts = (edges == 1).nonzero().unbind(1)
    if not len(starts):
        return []
    lengths = (edges == -1).nonzero()[:, 1] - starts
    # Several replicas may be stuck, and must not vouch for each other.
    long = lengths > lengths.max() / 2
    usual = (lengths[~long].sum() + 1) / ((~long).sum() + 1)
    # Pauses are about exponential. Their mean is uncertain, which fattens that tail.
    # A busy stretch is evidence too, that pauses are rare.
    others = int((~long).sum()) + min(int((~still).sum()), _STRETCHES) / 4
    limit = usual * others * ((len(lengths) / FALSE_ALARM_RATE) ** (1 / others) - 1)
    return replicas[long & (lengths > limit)].unique().tolist()


def _repeats(means: Tensor) -> list[tuple[int, int]]:
    """Pairs of replicas whose changes from block to block are correlated beyond chance."""
    replicas, count = means.shape
    changes = normalize(means.diff(), dim=1, eps=1e-300)
    # Bartlett's factor: how many successive products are worth one independent one.
    power = torch.fft.rfft(changes, 2 * count).abs().square().mean(0)
    auto = torch.fft.irfft(power)
    memory = auto.square().sum() / auto[0].square()
    limit = 2 * memory * math.log(max(replicas * min(replicas, _GROUP), 2) / FALSE_ALARM_RATE)
    varied = (means.sort().values.diff() != 0).sum(1) >= _LEAST_DISTINCT
    varied &= changes.pow(4).sum(1) < 1 / _LEAST_CHANGES
    # This order puts copies side by side, whatever their sign, scale and offset.
    order = (changes @ torch.arange(count - 1).to(changes).square().sin()).abs().argsort()
    pairs = []
    for first in range(0, replicas - 1, _GROUP - 1):
        group = order[first : first + _GROUP]
        rows = changes[group]
        overlap = (rows @ rows.mT).abs().triu(1)
        if overlap.max() < _LEAST_CORRELATION:
            continue
        # The measured size of the products keeps two coinciding spikes from passing for a copy.
        beyond_chance = overlap.square() > limit * (rows.square() @ rows.square().mT)
        copied = (overlap > _COPY_CORRELATION) & varied[group]
        found = copied | (beyond_chance & (overlap > _LEAST_CORRELATION))
        pairs += group[found.nonzero()].sort().values.tolist()
    return sorted(map(tuple, pairs))
