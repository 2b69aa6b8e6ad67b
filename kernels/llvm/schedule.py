"""Orders instructions so that independent chains of them hide each other's latency.

A processor looks only about a hundred instructions ahead, and LLVM keeps the order it is given.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Task = TypeVar("Task", bound=Hashable)
# In cycles. The latency is half as long again as the hardware's, which leaves some slack.
_ISSUE, _LATENCY = 0.5, 6
_FREE = frozenset("input draw const param pick pack neg".split())
# Division and square root share a unit of their own: (cycles that it is busy, latency).
_DIVIDER = {"div": (11, 18), "sqrt": (19, 20)}
_FURTHEST_MOVE = 100


def scheduled(
    tasks: Sequence[Task],
    needs: Callable[[Task], Iterable[Task]],
    operation: Callable[[Task], str],
    vectors: int,
) -> list[Task]:
    """`tasks` come depth first, which needs few registers; one moves up only to fill a wait."""
    number, ops = {task: place for place, task in enumerate(tasks)}, list(map(operation, tasks))
    readers: list[list[int]] = [[] for _ in tasks]
    missing, earliest = [0] * len(tasks), [0.0] * len(tasks)
    for place, task in enumerate(tasks):
        for source in {number[need] for need in needs(task) if need in number}:
            readers[source].append(place)
            missing[place] += 1
    unblocked = [place for place, count in enumerate(missing) if not count]
    clock = divider_free = 0.0
    order: list[Task] = []

    def start(place: int) -> float:
        return max(clock, earliest[place], divider_free if ops[place] in _DIVIDER else 0)

    while unblocked:
        place = min(unblocked[: bisect.bisect(unblocked, unblocked[0] + _FURTHEST_MOVE)], key=start)
        unblocked.remove(place)
        clock, free = start(place), ops[place] in _FREE
        busy, latency = _DIVIDER.get(ops[place], (0, 0 if free else _LATENCY))
        if busy:
            divider_free = clock + busy * vectors
        for reader in readers[place]:
            earliest[reader] = max(earliest[reader], clock + latency + busy * (vectors - 1))
            missing[reader] -= 1
            if not missing[reader]:
                bisect.insort(unblocked, reader)
        clock += 0 if free else _ISSUE * vectors
        order.append(tasks[place])
    return order
