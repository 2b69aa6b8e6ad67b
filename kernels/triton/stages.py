"""Splits an update into scalar arithmetic and the networks that it evaluates.

Scalars have a thread for each trajectory, and rows are tiles that many threads share, so the two
are written apart. Evaluations that differ only in their inputs and weights become one loop.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..graph import CONDITIONS, ONE, ZERO, Matrix, Node, node, ordered, where
from ..rewrites import MOST_SPREAD
from ..sweeps import changes

Lower = Callable[[Sequence[Node]], list[Node]]


class Evaluation(NamedTuple):
    """What one evaluation of a network gives it, and takes from it."""

    inputs: list[Node]
    # The captured tensor for each slot of the network.
    slots: list[int]
    # For each `input` node that stands for a result: which of the rows, and which entry of it.
    results: dict[Node, tuple[int, int]]


class Subnetwork(NamedTuple):
    """Rows in terms of `input` nodes and slots of their own, each numbered from 0."""

    rows: list[Node]
    evaluations: list[Evaluation]

    @property
    def inputs(self) -> int:
        return len(self.evaluations[0].inputs)

    @property
    def places(self) -> int:
        """The numbers that go in and out in one evaluation."""
        return self.inputs + sum(row.width for row in self.rows)

    @property
    def reuses_weights(self) -> bool:
        """Whether a layer acts on several rows, as on derivatives that are carried forward."""
        layers = [n.detail for n in ordered(self.rows) if n.op == "dense" and not n.uniform]
        return len(set(layers)) < len(layers)


class Update(NamedTuple):
    """The networks of a stage need results of earlier stages only. All else is scalars."""

    stages: list[list[Subnetwork]]
    changes: dict[int, Node]

    @property
    def networks(self) -> list[Subnetwork]:
        return [network for stage in self.stages for network in stage]

    @property
    def scalars(self) -> list[Node]:
        evaluations = (each for network in self.networks for each in network.evaluations)
        return [*self.changes.values(), *(x for each in evaluations for x in each.inputs)]


def staged(roots: Sequence[Node], inputs: int, lower: Lower) -> Update:
    """`roots` read the `input` nodes below `inputs`; the networks' results get the next numbers."""
    order = ordered(roots)
    scalars = {current for current in order if not current.width}
    picks: dict[Node, list[Node]] = {}
    for current in order:
        if current.op == "pick":
            picks.setdefault(current.args[0], []).append(current)
    numbers = itertools.count(inputs)
    results = {pick: node("input", detail=next(numbers)) for row in picks for pick in picks[row]}

    stages: list[dict[tuple[Node, ...], list[Evaluation]]] = []
    for rows in _by_stage(order, list(picks)):
        stages.append({})
        for together in _connected(rows, scalars):
            template, given, slots = _template(together, scalars)
            taken = {
                results[pick]: (place, pick.detail)
                for place, row in enumerate(together)
                for pick in picks[row]
            }
            stages[-1].setdefault(template, []).append(Evaluation(given, slots, taken))

    # All scalars are lowered at once, so that they share what they can.
    evaluations = [each for stage in stages for alike in stage.values() for each in alike]
    wanted = [*roots, *(x for each in evaluations for x in each.inputs)]
    lowered = dict(zip(wanted, lower(_substituted(wanted, results)), strict=True))
    for each in evaluations:
        each.inputs[:] = [lowered[x] for x in each.inputs]
    return Update(
        [[Subnetwork(lower(rows), alike) for rows, alike in stage.items()] for stage in stages],
        changes([lowered[root] for root in roots]),
    )


def _substituted(roots: Sequence[Node], replacements: dict[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for old in ordered(roots, replacements):
        new[old] = node(old.op, *(new[arg] for arg in old.args), detail=old.detail)
    return [new[root] for root in roots]


def _by_stage(order: Sequence[Node], rows: Sequence[Node]) -> list[list[Node]]:
    """Within a stage the rows are sorted by shape, so that alike evaluations list theirs alike."""
    stage: dict[Node, int] = {}
    shape: dict[Node, int] = {}
    shapes: dict[object, int] = {}
    for current in order:
        stage[current] = max((stage[a] for a in current.args), default=0) + (current.op == "pick")
        outline = (current.op, current.width, *(shape[arg] for arg in current.args))
        shape[current] = shapes.setdefault(outline if current.width else (), len(shapes))
    ranked = sorted(rows, key=lambda row: (stage[row], shape[row]))
    return [list(same) for _, same in itertools.groupby(ranked, stage.__getitem__)]


def _connected(rows: Sequence[Node], scalars: set[Node]) -> list[list[Node]]:
    """Rows go together if they share work. What a later stage needs again, it computes again."""
    groups: list[tuple[set[Node], set[Node]]] = []
    for row in rows:
        members = {row}
        work = {n for n in ordered([row], scalars) if n.op != "pack" and not n.uniform}
        for joined in [group for group in groups if group[1] & work]:
            groups.remove(joined)
            members |= joined[0]
            work |= joined[1]
        groups.append((members, work))
    return [[row for row in rows if row in members] for members, _ in groups]


def _template(
    rows: Sequence[Node], scalars: set[Node]
) -> tuple[tuple[Node, ...], list[Node], list[int]]:
    """The rows with their scalars and captured tensors taken out, and those two."""
    given: list[Node] = []
    slots: dict[int, int] = {}

    def placeholder(scalar: Node) -> Node:
        is_condition = scalar.op in CONDITIONS
        given.append(where(scalar, 1, 0) if is_condition else scalar)
        number = node("input", detail=len(given) - 1)
        return node("ne", number, 0) if is_condition else number

    def layer(row: Node, matrix: Matrix) -> Node:
        own = matrix._replace(slot=slots.setdefault(matrix.slot, len(slots)))
        return node("dense", row, detail=own)

    new: dict[Node, Node] = {}
    for old in ordered(rows, scalars):
        if old.op == "dense":
            new[old] = layer(new[old.args[0]], old.detail)
        elif old.op != "pack":
            args = (
                new[arg] if arg.width else arg if arg.op == "const" else placeholder(arg)
                for arg in old.args
            )
            new[old] = node(old.op, *args, detail=old.detail)
        elif line := _as_line(old.args):
            new[old] = layer(ONE, line)
        else:
            # Zeros cost nothing where the inputs are spread; other packs are loaded whole.
            sparse = sum(entry is not ZERO for entry in old.args) <= MOST_SPREAD
            entries = (x if sparse and x is ZERO else placeholder(x) for x in old.args)
            new[old] = node("pack", *entries)
    return tuple(new[row] for row in rows), given, list(slots)


def _as_line(entries: Sequence[Node]) -> Matrix | None:
    """Entries that follow each other in a captured tensor, such as a bias, as a layer's weights."""
    if entries[0].op != "param":
        return None
    slot, first = entries[0].detail
    if all(x is node("param", detail=(slot, first + i)) for i, x in enumerate(entries)):
        return Matrix(slot, first, 1, len(entries), 0, 1)
    return None
