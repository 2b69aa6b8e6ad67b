"""Finds the condition, such as a cutoff, without which a loop's terms add nothing."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from .graph import ZERO, Node, ordered
from .sweeps import Sweep

# A test that takes more than this share of the whole term cannot save much.
_DEAREST_TEST = 0.6
# In operations: adding a term to what is in memory, and a division or root.
_WRITE, _DIVISION = 3, 5
_LEAST_TERMS, _MOST_CANDIDATES = 128, 32


class Cutoff(NamedTuple):
    """A term counts only where `condition` is as `inside` says."""

    condition: Node
    inside: bool


def vanish(values: Sequence[Node], cutoffs: Collection[Cutoff]) -> bool:
    """Whether they are zero beyond all of the cutoffs, if their factors are finite."""
    zeros, sides = {ZERO}, dict(cutoffs)
    for current in ordered(values):
        op, args = current.op, [arg in zeros for arg in current.args]
        if op == "where":
            inside = sides.get(current.args[0])
            is_zero = all(args[1:]) if inside is None else args[1 + inside]
        elif op in ("mul", "unfused_mul", "fma"):
            is_zero = any(args[:2]) and all(args[2:])
        elif op in ("add", "sub", "pack"):
            is_zero = all(args)
        else:
            is_zero = op in ("div", "neg", "abs", "sqrt", "apart", "dense", "pick") and args[0]
        if is_zero:
            zeros.add(current)
    return zeros.issuperset(values)


def _cost(roots: Sequence[Node]) -> int:
    nodes = (n for n in ordered(roots) if n.args and not n.uniform)
    return sum(max(n.width, 1) * (_DIVISION if n.op in ("div", "sqrt") else 1) for n in nodes)


def masks_of(sweep: Sweep) -> list[Cutoff]:
    """The conditions that might end its terms, the cheapest first."""
    if sweep.count < _LEAST_TERMS or not all(write.adds for write in sweep.writes):
        return []
    masks = (n for n in ordered(sweep.values) if n.op == "where" and ZERO in n.args[1:])
    found = dict.fromkeys(
        Cutoff(n.args[0], n.args[2] is ZERO) for n in masks if not n.args[0].width
    )
    return sorted(found, key=lambda each: _cost([each.condition]))


def cutoff_of(sweep: Sweep) -> Cutoff | None:
    """The cheapest, if testing it first is worth while."""
    for cutoff in masks_of(sweep)[:_MOST_CANDIDATES]:
        most = _DEAREST_TEST * (_cost(sweep.values) + _WRITE * len(sweep.values))
        if 0 < _cost([cutoff.condition]) <= most and vanish(sweep.values, [cutoff]):
            return cutoff
    return None
