"""Writes a graph: scalars as straight-line code, rows and dense layers as blocked loops."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from ..graph import CONDITIONS, Matrix, Node, ordered
from .builder import Builder
from .schedule import scheduled

# Channels are the rows that pass through the same weights, such as a value and its tangents.
_MOST_CHANNELS, _MOST_OUTPUTS = 4, 8
# So few sums cannot hide a loop's overhead, so their inputs are unrolled.
_FEW_SUMS, _UNROLLED_INPUTS = 4, 16
# A short loop over a row takes several entries at a turn, so that their chains overlap.
_FORMULAS_PER_REGISTER = 4
_PIECE_OF_INPUTS = 64


class Place(NamedTuple):
    """An entry of a row. With the offset apart, a block's addresses share one register."""

    first: str | int = 0
    offset: int = 0


_START = Place()
Entries = dict[tuple[Node, Place], str]


def _even_block(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / max(most, 1)))


class Expressions:
    """`hoisted` points at the numbers of each node that all trajectories share."""

    def __init__(self, builder: Builder, captured: Sequence[str], hoisted: dict[Node, str]) -> None:
        self._b, self._captured, self._hoisted = builder, captured, hoisted
        # A vector for each scalar node, and a pointer to an array of them for each row.
        self._values: dict[Node, str] = {}

    def hoist(self, roots: Sequence[Node]) -> dict[Node, str]:
        """Computes uniform nodes into memory, from where a broadcast takes no arithmetic."""
        b, hoisted = self._b, {}
        roots = [root for root in roots if root.op != "const"]
        self.write(roots, str)
        for root in roots:
            hoisted[root] = b.allocate(b.scalar, max(root.width, 1))
            for (place,) in self._blocks(range(max(root.width, 1)), 1):
                vector = self.entry(root, place)
                if root.op in CONDITIONS:
                    vector = b.operation("where", vector, b.constant(1), b.constant(0))
                number = b.value(f"extractelement {b.vector} {vector}, i32 0")
                b.keep(number, self._at(hoisted[root], place, b.scalar), b.scalar)
        return hoisted

    def entry(self, current: Node, place: Place = _START) -> str:
        """The vector of a scalar, or of a row at `place`."""
        b = self._b
        if current in self._hoisted:
            place = place if current.width else _START
            vector = b.broadcast(self._at(self._hoisted[current], place, b.scalar))
            return b.operation("ne", vector, b.constant(0)) if current.op in CONDITIONS else vector
        if current.op == "const":
            return b.constant(current.detail)
        if not current.width:
            return self._values[current]
        kind = self._kind(current)
        return b.load(self._at(self._values[current], place, kind), kind)

    def write(self, roots: Sequence[Node], leaf: Callable[[Node], str]) -> None:
        # Dense layers of one depth come together, so that those with equal weights share loads.
        depth: dict[Node, int] = {}
        stages: dict[int, list[Node]] = defaultdict(list)
        readers: dict[Node, list[Node | None]] = defaultdict(list, {r: [None] for r in roots})
        for current in ordered(roots, self._hoisted):
            deepest = max((depth.get(a, 0) + (a.op == "apart") for a in current.args), default=0)
            depth[current] = deepest + (current.op in ("dense", "pick"))
            stages[depth[current]].append(current)
            for arg in current.args:
                readers[arg].append(current)
        for stage in sorted(stages):
            self._stage(stages[stage], readers, leaf)

    def _stage(
        self,
        nodes: list[Node],
        readers: dict[Node, list[Node | None]],
        leaf: Callable[[Node], str],
    ) -> None:
        singles: list[Node] = []
        layers: dict[Matrix, list[Node]] = defaultdict(list)
        groups: dict[int, list[Node]] = defaultdict(list)
        for current in nodes:
            if current.op == "dense":
                layers[current.detail].append(current)
            elif current.width and current.op != "pack":
                groups[current.width].append(current)
            else:
                singles.append(current)
        for current in scheduled(singles, lambda n: n.args, lambda n: n.op, self._b.vectors):
            self._values[current] = self._single(current, leaf)
        # The last layer of each width hands its sums to the formulas while they are in registers.
        last: dict[int, list[Node]] = {}
        for matrix, layer in layers.items():
            if len(layer) <= _MOST_CHANNELS and matrix.outputs in groups.keys() - last.keys():
                last[matrix.outputs] = layer
                continue
            together = _even_block(len(layer), _MOST_CHANNELS)
            for first in range(0, len(layer), together):
                self._rows(layer[first : first + together], [], layer[first : first + together])
        for width, group in groups.items():
            layer, inside = last.get(width, []), set(group)
            kept = [row for row in layer + group if not inside.issuperset(readers[row])]
            self._rows(layer, group, kept)

    def _single(self, current: Node, leaf: Callable[[Node], str]) -> str:
        b, detail = self._b, current.detail
        if current.op == "const":
            return b.constant(detail)
        if current.op == "param":
            return b.broadcast(b.at(self._captured[detail[0]], detail[1], b.scalar))
        if current.op == "pick":
            return self.entry(current.args[0], Place(0, detail))
        args = list(map(self.entry, current.args))
        if current.op == "lookup":
            return b.gather(self._captured[detail], args[0])
        if current.op == "pack":
            row = b.allocate(b.vector, len(args))
            for place, entry in enumerate(args):
                b.store(entry, b.at(row, place))
            return row
        return b.operation(current.op, *args) if args else leaf(current)

    def _kind(self, row: Node) -> str:
        return self._b.mask if row.op in CONDITIONS else self._b.vector

    def _at(self, array: str, place: Place, kind: str, stride: int = 1) -> str:
        if place.first:
            array = self._b.at(array, place.first, f"[{stride} x {kind}]")
        return self._b.at(array, place.offset * stride, kind)

    def _blocks(self, every: range, most: int) -> Iterator[list[Place]]:
        """Yields the places of a full block inside a loop, and then those that are left."""
        block = _even_block(max(len(every), 1), most)
        full = len(every) - len(every) % block if len(every) >= 2 * block else 0
        if full:
            with self._b.loop(full, block) as first:
                yield [Place(first, offset) for offset in every[:block]]
        for start in range(full, len(every), block):
            yield [Place(0, offset) for offset in every[start : start + block]]

    def _rows(self, layer: list[Node], group: list[Node], kept: Collection[Node]) -> None:
        """One loop over the outputs of `layer` and the formulas in `group`; either may be empty."""
        b = self._b
        arrays = {row: b.allocate(self._kind(row), row.width) for row in kept}
        if layer:
            fitting = (b.target.registers - b.vectors) // (len(layer) * b.vectors + 1)
        else:
            fitting = _FORMULAS_PER_REGISTER * b.target.registers // (len(group) * b.vectors)
        for places in self._blocks(range((layer + group)[0].width), min(fitting, _MOST_OUTPUTS)):
            entries = self._layer(layer, places) if layer else {}
            formulas = scheduled(
                [(row, place) for place in places for row in group],
                lambda task: [(arg, task[1]) for arg in task[0].args],
                lambda task: task[0].op,
                b.vectors,
            )
            for row, place in [*entries, *formulas]:
                if row.op != "dense":
                    args = (entries.get((arg, place)) or self.entry(arg, place) for arg in row.args)
                    entries[row, place] = b.operation(row.op, *args)
                if row in arrays:
                    kind = self._kind(row)
                    b.store(entries[row, place], self._at(arrays[row], place, kind), kind)
        self._values.update(arrays)

    def product(self, current: Node, source: str, target: str) -> None:
        """Between two arrays. The inputs go in pieces, whose weights stay in the nearest cache."""
        b, matrix = self._b, current.detail
        size = min(_PIECE_OF_INPUTS, matrix.inputs)
        fitting = min((b.target.registers - b.vectors - 1) // b.vectors, _MOST_OUTPUTS)

        def piece(first: str | int, inputs: int) -> None:
            corner = self._at(self._corner(matrix), Place(first), b.scalar, matrix.input_stride)
            start, part = b.at(source, first), matrix._replace(inputs=inputs)
            channels = {current: lambda place: b.load(self._at(start, place, b.vector))}
            for places in self._blocks(range(matrix.outputs), fitting):
                for (_, place), total in self._products(part, corner, channels, places).items():
                    cell = self._at(target, place, b.vector)
                    b.store(b.operation("add", b.load(cell), total) if first else total, cell)

        odd = matrix.inputs % size or size
        piece(0, odd)
        if matrix.inputs > odd:
            with b.loop(matrix.inputs - odd, size) as done:
                piece(b.index("add", done, odd), size)

    def _corner(self, matrix: Matrix) -> str:
        return self._b.at(self._captured[matrix.slot], matrix.offset, self._b.scalar)

    def _layer(self, layer: list[Node], places: list[Place]) -> Entries:
        matrix = layer[0].detail
        channels = {channel: partial(self.entry, channel.args[0]) for channel in layer}
        return self._products(matrix, self._corner(matrix), channels, places)

    def _products(
        self,
        matrix: Matrix,
        corner: str,
        channels: Mapping[Node, Callable[[Place], str]],
        places: list[Place],
    ) -> Entries:
        """A block of outputs for every channel stays in registers while the inputs pass by."""
        b = self._b
        sums = {(channel, place): b.allocate(b.vector) for place in places for channel in channels}
        corner = self._at(corner, Place(places[0].first), b.scalar, matrix.output_stride)

        def take(source: Place) -> None:
            line = self._at(corner, source, b.scalar, matrix.input_stride)
            spots = (b.at(line, place.offset * matrix.output_stride, b.scalar) for place in places)
            weights = list(map(b.broadcast, spots))
            for channel, read in channels.items():
                entry = read(source)
                for place, weight in zip(places, weights, strict=True):
                    total = sums[channel, place]
                    if source == _START:
                        b.store(b.operation("mul", entry, weight), total)
                    else:
                        b.store(b.operation("fma", entry, weight, b.load(total)), total)

        take(_START)
        unrolled = _UNROLLED_INPUTS if len(sums) <= _FEW_SUMS else 1
        for sources in self._blocks(range(1, matrix.inputs), unrolled):
            for source in sources:
                take(source)
        return {task: b.load(total) for task, total in sums.items()}
