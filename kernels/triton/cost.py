"""A model of the instructions that a program takes on a GPU, for which nothing is compiled.

The weights are rounded from NVIDIA's machine code. profiles/gpu_report.py compares the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from ..elementary import EXPANDABLE
from ..graph import ZERO, Node, ordered
from ..program import Program
from .layout import FEW_OUTPUTS, padded, threads_per_trajectory

# Most products and sums share a multiply-add.
_ARITHMETIC = 0.7
_FUNCTION, _DIVISION, _DRAW, _MATCHED_DRAW = 24, 12, 45, 14
# For each weight, with its loads: in a matrix product, and in a sum across threads.
_PRODUCT, _SUM = 1.7, 7


@lru_cache(maxsize=128)
def thread_instructions(program: Program) -> tuple[float, float]:
    """Of all threads, for one trajectory to make a step, and to be read."""
    threads = threads_per_trajectory(program)

    def total(roots: Sequence[Node]) -> float:
        varying = (current for current in ordered(roots) if not current.uniform)
        return sum(_cost(current, threads) for current in varying)

    noise = threads * (_MATCHED_DRAW if program.noise.matched else _DRAW) * program.noise.draws
    return total(program.advance) + noise + 1, total(program.observe) + 1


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
