"""A model of the instructions that a program takes on a GPU, for which nothing is compiled.

The weights are rounded from NVIDIA's machine code. profiles/gpu_report.py compares the two.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

from ..elementary import EXPANDABLE
from ..graph import ZERO, Node, ordered
from ..neighbours import listed_shares
from ..program import Program
from ..sweeps import Sweep, changes, planned
from .layout import FEW_OUTPUTS, lanes, padded, threads_per_trajectory
from .passes import Pass, passes

# Most products and sums share a multiply-add.
_ARITHMETIC = 0.7
_FUNCTION, _DIVISION, _DRAW, _MATCHED_DRAW = 24, 12, 45, 14
# For each weight, with its loads: in a matrix product, and in a sum across threads.
_PRODUCT, _SUM = 1.7, 7
# In a loop over an index: a load or store with its address, and a weight times a term.
_MOVE, _TERM_OF_A_PRODUCT = 4, 3


@lru_cache(maxsize=128)
def thread_instructions(program: Program) -> tuple[float, float]:
    """Of all threads, for one trajectory to make a step, and to be read."""
    threads = threads_per_trajectory(program)

    if program.has_loops:
        return _with_loops(program)
    noise = threads * (_MATCHED_DRAW if program.noise.matched else _DRAW) * program.noise.draws
    return _total(program.advance, threads) + noise + 1, _total(program.observe, threads) + 1


def _total(roots: Sequence[Node], threads: int) -> float:
    return sum(_cost(current, threads) for current in ordered(roots) if not current.uniform)


def _with_loops(program: Program) -> tuple[float, float]:
    width = lanes(program)
    threads = threads_per_trajectory(program) // width

    def filled(count: int) -> int:
        return width * math.ceil(max(count, 1) / width)

    def step_cost(step: Sweep | Node) -> float:
        if isinstance(step, Node):
            return threads * _TERM_OF_A_PRODUCT * filled(step.count) * step.detail.inputs
        total = 0.0
        for each in passes(step, width) if step.count else [Pass([], None)]:
            values = [write.value for write in each.writes] if step.count else step.values
            moves = len(values) + sum(current.op == "input" for current in ordered(values))
            terms = each.segments.terms if each.segments else filled(step.count)
            total += terms * (_total(values, threads) + threads * _MOVE * (moves + 1))
        return total

    def update_cost(roots: Sequence[Node]) -> float:
        steps, results = planned(list(changes(roots).values()))
        copies = 3 * threads * _MOVE * sum(filled(result.count) for result in results)
        shares = listed_shares(tuple(roots)) if program.advance else {}
        return sum(step_cost(step) * shares.get(step.count, 1) for step in steps) + copies + 1

    noise = threads * 4 * (_DRAW + _MOVE) * filled(program.noise.blocks_per_refill)
    return update_cost(program.advance) + noise, update_cost(program.observe)


def _cost(current: Node, threads: int) -> float:
    if current.op == "input":
        return 0
    if current.op == "pick":
        return threads
    if current.op == "pack":
        return threads * sum(entry is not ZERO for entry in current.args)
    if current.op == "dense":
        row = current.args[0]
        if current.width <= FEW_OUTPUTS:
            return _SUM * padded(row.width) * current.width
        inputs = sum(x is not ZERO for x in row.args) if row.op == "pack" else padded(row.width)
        return _PRODUCT * inputs * padded(current.width)
    copies = padded(current.width) if current.width else threads
    if current.op in ("div", "sqrt"):
        return copies * _DIVISION
    return copies * (_FUNCTION if current.op in EXPANDABLE else _ARITHMETIC)
