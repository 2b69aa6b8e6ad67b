"""Finds the condition, such as a cutoff, without which a loop's terms add nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .graph import ZERO, Node, ordered
from .sweeps import Sweep

# A test that takes more than this share of the whole term cannot save much.
_DEAREST_TEST = 0.6
# In operations: adding a term to what is in memory, and a division or root.
_WRITE, _DIVISION = 3, 5
_LEAST_TERMS, _MOST_CANDIDATES = 128, 8


class Cutoff(NamedTuple):
    """A term counts only where `condition` is as `inside` says."""

    condition: Node
    inside: bool


def _vanish(values: Sequence[Node], cutoff: Cutoff) -> bool:
    """Whether they are zero beyond the cutoff, if their factors are finite."""
    zeros = {ZERO}
    for current in ordered(values):
        op, args = current.op, [arg in zeros for arg in current.args]
        if op == "where":
            is_it = current.args[0] is cutoff.condition
            is_zero = args[1 + cutoff.inside] if is_it else all(args[1:])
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


def cutoff_of(sweep: Sweep) -> Cutoff | None:
    """The cheapest, if testing it first is worth while."""
    if sweep.count < _LEAST_TERMS or not all(write.adds for write in sweep.writes):
        return None
    values = sweep.values
    masks = (n for n in ordered(values) if n.op == "where" and ZERO in n.args[1:])
    found = dict.fromkeys(
        Cutoff(n.args[0], n.args[2] is ZERO) for n in masks if not n.args[0].width
    )
    most = _DEAREST_TEST * (_cost(values) + _WRITE * len(values))
    for cutoff in sorted(found, key=lambda each: _cost([each.condition]))[:_MOST_CANDIDATES]:
        if 0 < _cost([cutoff.condition]) <= most and _vanish(values, cutoff):
            return cutoff
    return None
