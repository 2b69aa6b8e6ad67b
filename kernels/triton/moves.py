"""Writes loads and stores of many rows, in ways that Triton compiles quickly.

Unless the pointer of a load or store is a loop's variable, Triton searches the whole kernel for
it, which adds up to minutes. So stores are made in loops. Loads escape through `each`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence

from .text import HIDDEN_ZERO, Text

# Each turn of a loop over rows copies all of their registers.
_MOST_TURNS = 8
_FEWEST_ROWS_IN_A_TURN = 8


def store_at(text: Text, pointers: Sequence[str], values: Sequence[str]) -> None:
    """In a loop of one turn, which LLVM removes again."""
    with text.repeat("1", "tl.int32"):
        for pointer, value in zip(pointers, values, strict=True):
            text.line(f"tl.store({pointer}, {value})")
        _shift(text, pointers, [*pointers[1:], f"{pointers[0]} + 1"])


def load_rows(text: Text, first: str, rows: Sequence[str]) -> None:
    """Defines the variables `rows`, from `columns` numbers apart."""
    ring, at_once = _ring(text, rows)
    # Each has a zero of its own: Triton takes a variable that is given its own value for constant.
    _shift(text, rows, [text.zeros() for _ in rows])
    start = text.value(first)
    with _turns(text, len(ring) // at_once) as turn:
        # The spare variables take the last row again.
        places = (f"tl.minimum({turn} * {at_once} + {i}, {len(rows) - 1})" for i in range(at_once))
        loaded = [text.value(f"load({start} + {place} * columns)") for place in places]
        _shift(text, ring, [*ring[at_once:], *loaded])


def store_rows(text: Text, first: str, rows: Sequence[str], mask: str) -> None:
    if not rows:
        return
    ring, at_once = _ring(text, rows)
    turns, start = len(ring) // at_once, text.value(first)
    pointers = [text.value(f"{start} + {i} * (columns + {HIDDEN_ZERO})") for i in range(at_once)]
    with _turns(text, turns) as turn:
        unless_spare = text.value(f"{mask} & ({turn} < {turns - 1})")
        for i, pointer in enumerate(pointers):
            is_spare_at_last = len(ring) - at_once + i >= len(rows)
            text.line(
                f"tl.store({pointer}, {ring[i]}, {unless_spare if is_spare_at_last else mask})"
            )
            text.line(f"{pointer} += {at_once} * columns")
        _shift(text, ring, [*ring[at_once:], *ring[:at_once]])


def _ring(text: Text, rows: Sequence[str]) -> tuple[list[str], int]:
    """The rows with spare variables that fill the last turn, and how many a turn moves.

    Registers cannot be indexed, so each turn passes them on until all are back in their places.
    """
    turns = min(_MOST_TURNS, math.ceil(len(rows) / _FEWEST_ROWS_IN_A_TURN))
    at_once = math.ceil(len(rows) / turns)
    return [*rows, *(text.zeros() for _ in range(-len(rows) % at_once))], at_once


@contextlib.contextmanager
def _turns(text: Text, count: int) -> Iterator[str]:
    # The hidden zero keeps the compilers from unrolling the loop.
    with text.repeat(f"{count} + {HIDDEN_ZERO}") as turn:
        yield turn


def _shift(text: Text, names: Sequence[str], values: Sequence[str]) -> None:
    text.line(f"{', '.join(names)}, = {', '.join(values)},")
