"""Cuts a graph with indexed nodes into the loops that a back end writes one after another.

All that acts term by term is fused into one sweep. A node gets memory only if it is read at other
places than it was computed for, or in a later sweep. So the terms of a pair force never do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .graph import CONDITIONS, GIVEN, IN_MEMORY, Node, const, maximum, node, ordered
from .tables import Table

_READS = IN_MEMORY | {"take", "entry", "input"}


class Write(NamedTuple):
    """The terms of `value` go to these `places` in the memory of `array`."""

    array: Node
    places: Table
    value: Node
    # Whether they join what is there by `combined`, or replace it.
    combines: bool = False

    @property
    def adds(self) -> bool:
        return self.combines and not self.array.detail.largest

    def combined(self) -> Node:
        """In terms of two `input` nodes."""
        old, new = (node("input", detail=i) for i in (0, 1))
        return maximum(old, new) if self.array.detail.largest else old + new


@dataclass(eq=False)
class Sweep:
    """One loop of `count` turns. Without a count it is no loop, and computes the `kept` scalars.

    The values are graphs without an index, whose `input` nodes number the `leaves`.
    """

    count: int
    writes: list[Write] = field(default_factory=list)
    kept: dict[Node, Node] = field(default_factory=dict)
    leaves: list[Node] = field(default_factory=list)

    @property
    def values(self) -> list[Node]:
        return [*(write.value for write in self.writes), *self.kept.values()]


class SweepOrder(NamedTuple):
    """A step that is a node is a `product`. Each result is in memory, or kept by the last step."""

    steps: list[Sweep | Node]
    results: list[Node]


def changes(roots: Sequence[Node]) -> dict[int, Node]:
    """The roots that do not leave the carry as it is, by their first row."""
    changed, row = {}, 0
    for root in roots:
        same = node("inputs", detail=(row, root.count)) if root.count else node("input", detail=row)
        if (root.args[0] if root.count else root) is not same:
            changed[row] = root
        row += max(root.count, 1)
    return changed


def read_by(leaf: Node) -> tuple[Node, Table]:
    """The node in whose memory an indexed leaf lies, and where."""
    return (leaf.args[0], leaf.detail) if leaf.op == "take" else (leaf, Table.counting(leaf.count))


def planned(roots: Sequence[Node]) -> SweepOrder:
    results = [_holder(root) if root.count else root for root in roots]
    order = [current for current in ordered(results) if not current.uniform]
    levels = _levels(order)
    sweeps: dict[tuple[int, int], Sweep] = {}

    def sweep(level: int, count: int) -> Sweep:
        return sweeps.setdefault((level, count), Sweep(count))

    read_elsewhere = (n.args[0] for n in order if n.op in ("take", "entry", "product"))
    for array in dict.fromkeys([*read_elsewhere, *results]):
        if array.count and array.op not in IN_MEMORY:
            sweep(levels[array], array.count).writes.append(whole(array, array))
    homes: dict[Node, Sweep] = {}
    for current in order:
        if current.op == "scatter":
            combines = not current.detail.only_moves
            for value, places in zip(current.args, current.detail.tables, strict=True):
                write = Write(current, places, value, combines)
                sweep(levels[value], len(places)).writes.append(write)
        elif not current.count and _can_be_kept(current):
            homes[current] = sweep(levels[current], 0)
    last = sweep(max(levels.values(), default=0) + 1, 0)
    last.kept.update({result: result for result in results if not result.count})
    in_turn = sorted(sweeps)
    for key in in_turn:
        for current in _reached(sweeps[key].values, lambda n: n in homes or n.op in _READS):
            if _can_be_kept(current):
                homes.setdefault(current, sweeps[key])
    # Backwards, since what a sweep must keep is known once all later ones are closed.
    for key in reversed(in_turn):
        _close(sweeps[key], homes)
    steps: list[tuple[int, Sweep | Node]] = [(levels[n] - 1, n) for n in order if n.op == "product"]
    steps += [(key[0], sweeps[key]) for key in in_turn if sweeps[key].values]
    return SweepOrder(
        _with_fills(step for _, step in sorted(steps, key=lambda pair: pair[0])), results
    )


def _holder(root: Node) -> Node:
    """Results replace inputs, so they need memory of their own."""
    value = root.args[0]
    return value if value.count and value.op not in GIVEN else root


def whole(array: Node, value: Node) -> Write:
    return Write(array, Table.counting(array.count), value)


def _levels(order: Sequence[Node]) -> dict[Node, int]:
    """How many rounds of loops must end before each node can be used.

    A network waits for its last input, such as a drift, so that its rows are computed once. That
    never ends if an input needs one of its outputs, and then nothing waits.
    """
    networks: dict[Node, list[Node]] = {}
    for row in (current for current in order if current.count and current.width):
        joined = {id(rows): rows for arg in row.args if (rows := networks.get(arg))}
        rows, *others = [*joined.values(), [row]]
        for other in others:
            rows += other
            networks.update(dict.fromkeys(other, rows))
        networks[row] = rows
    distinct = {id(rows): rows for rows in networks.values()}.values()
    levels = earliest = _levels_from(order, {})
    for _ in range(len(distinct) + 1):
        latest = [(rows, max(levels[row] for row in rows)) for rows in distinct]
        floors = {row: level for rows, level in latest for row in rows}
        if all(levels[row] == floor for row, floor in floors.items()):
            return levels
        levels = _levels_from(order, floors)
    return earliest


def _levels_from(order: Sequence[Node], floors: dict[Node, int]) -> dict[Node, int]:
    levels: dict[Node, int] = defaultdict(int)
    for current in order:
        level = max([floors.get(current, 0), *(levels[arg] for arg in current.args)])
        if current.op in ("take", "entry", "product"):
            level += current.args[0].op not in IN_MEMORY
        levels[current] = level + (current.op in ("scatter", "product"))
    return levels


def _can_be_kept(current: Node) -> bool:
    """Rows and conditions are computed again where they are needed."""
    return not (
        current.uniform or current.width or current.op in CONDITIONS or current.op in _READS
    )


class _Leaves:
    """A container for `ordered`, which notes where the search has stopped."""

    def __init__(self, is_leaf: Callable[[Node], bool]) -> None:
        self._is_leaf = is_leaf
        self.met: dict[Node, None] = {}

    def __contains__(self, current: object) -> bool:
        assert isinstance(current, Node)
        if not current.uniform and self._is_leaf(current):
            self.met[current] = None
        return current.uniform or current in self.met


def _reached(roots: Sequence[Node], is_leaf: Callable[[Node], bool]) -> list[Node]:
    return ordered(roots, _Leaves(is_leaf))


def _close(sweep: Sweep, homes: dict[Node, Sweep]) -> None:
    """Puts its values in terms of its leaves, and has earlier sweeps keep those."""
    leaves = _Leaves(lambda n: n.op in _READS or homes.get(n, sweep) is not sweep)
    inside = ordered(sweep.values, leaves)
    sweep.leaves = list(leaves.met)
    new = {leaf: node("input", detail=place) for place, leaf in enumerate(sweep.leaves)}
    for old in inside:
        args = [new.get(arg, arg) for arg in old.args]
        new[old] = args[0] if old.op == "span" else node(old.op, *args, detail=old.detail)
    sweep.writes = [w._replace(value=new.get(w.value, w.value)) for w in sweep.writes]
    sweep.kept = {name: new.get(value, value) for name, value in sweep.kept.items()}
    for leaf in sweep.leaves:
        if leaf in homes and not leaf.count:
            homes[leaf].kept[leaf] = leaf
        elif leaf in homes and all(write.array is not leaf for write in homes[leaf].writes):
            homes[leaf].writes.append(whole(leaf, leaf))


def _with_fills(steps: Iterable[Sweep | Node]) -> list[Sweep | Node]:
    """A scatter's memory is emptied just before its first terms come, unless they cover it."""
    begun: set[Node] = set()
    filled: list[Sweep | Node] = []
    for step in steps:
        for array, _, _, combines in step.writes if isinstance(step, Sweep) else ():
            if array.op == "scatter" and array not in begun:
                begun.add(array)
                if combines or array.detail.terms < array.count:
                    filled.append(Sweep(array.count, [whole(array, const(array.detail.empty))]))
        filled.append(step)
    return filled
