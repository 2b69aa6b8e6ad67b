"""Writes a graph: scalars as straight-line code, rows and dense layers as blocked loops."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from ..graph import CONDITIONS, ZERO, Matrix, Node, ordered
from .builder import Builder

# Entries of a row that are worked on together, to hide the latency of a long formula.
_INTERLEAVE = 4
_MOST_CHANNELS = 4
_MOST_UNROLLED = 20


def _even_block(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most))


class Expressions:
    """`values` holds a vector for each scalar node, and a pointer to an array for each row."""

    def __init__(self, builder: Builder, captured: Sequence[str], known: dict[Node, str]) -> None:
        self._b, self._captured, self.values = builder, captured, dict(known)

    def write(self, roots: Sequence[Node], leaf: Callable[[Node], str]) -> list[str]:
        order = ordered(roots, self.values)
        # Dense layers of one depth come together, so that those with equal weights share loads.
        depth: dict[Node, int] = {}
        stages: dict[int, list[Node]] = defaultdict(list)
        readers: dict[Node, list[Node]] = defaultdict(list)
        for current in order:
            deepest = max((depth.get(arg, 0) for arg in current.args), default=0)
            depth[current] = deepest + (current.op in ("dense", "pick"))
            stages[depth[current]].append(current)
            for arg in current.args:
                readers[arg].append(current)
        wanted = set(roots)
        for stage in sorted(stages):
            layers: dict[Matrix, list[Node]] = defaultdict(list)
            rows: dict[int, list[Node]] = defaultdict(list)
            for current in stages[stage]:
                if current.op == "dense":
                    layers[current.detail].append(current)
                elif current.width and current.op != "pack":
                    rows[current.width].append(current)
            for layer in layers.values():
                together = _even_block(len(layer), _MOST_CHANNELS)
                for first in range(0, len(layer), together):
                    self._dense(layer[first : first + together])
            for current in stages[stage]:
                if not current.width or current.op == "pack":
                    self.values[current] = self._single(current, leaf)
            for group in rows.values():
                inside = set(group)
                self._rows(
                    group, [n for n in group if n in wanted or not inside.issuperset(readers[n])]
                )
        return [self.values[root] for root in roots]

    def _single(self, current: Node, leaf: Callable[[Node], str]) -> str:
        b, args = self._b, [self.values[arg] for arg in current.args]
        if current.op == "const":
            return b.constant(current.detail)
        if current.op == "param":
            return self._weight(current.detail[0], current.detail[1])
        if current.op == "pick":
            return b.load(b.at(args[0], current.detail))
        if current.op == "pack":
            row = b.allocate(b.vector, len(args))
            for place, entry in enumerate(args):
                b.store(entry, b.at(row, place))
            return row
        return b.operation(current.op, *args) if args else leaf(current)

    def _weight(self, slot: int, place: str | int) -> str:
        b = self._b
        return b.splat(b.load(b.at(self._captured[slot], place, b.scalar), b.scalar))

    def _blocks(self, count: int, most: int) -> Iterator[list[str]]:
        """Yields the places of a full block inside a loop, and then those that are left."""
        block = _even_block(count, most)
        full = count - count % block
        with self._b.loop(full, block) as first:
            yield [self._b.index("add", first, i) for i in range(block)]
        if full < count:
            yield [str(place) for place in range(full, count)]

    def _rows(self, group: list[Node], kept: list[Node]) -> None:
        b = self._b

        def kind(row: Node) -> str:
            return b.mask if row.op in CONDITIONS else b.vector

        arrays = {row: b.allocate(kind(row), row.width) for row in kept}
        for places in self._blocks(group[0].width, _INTERLEAVE * b.target.registers // 32):
            entries: dict[tuple[Node, str], str] = {}
            for row in group:
                for place in places:
                    for arg in row.args:
                        if (arg, place) not in entries:
                            value = self.values[arg]
                            loaded = (
                                b.load(b.at(value, place, kind(arg)), kind(arg))
                                if arg.width
                                else value
                            )
                            entries[arg, place] = loaded
                    entries[row, place] = b.operation(
                        row.op, *(entries[a, place] for a in row.args)
                    )
                    if row in arrays:
                        b.store(entries[row, place], b.at(arrays[row], place, kind(row)), kind(row))
        self.values.update(arrays)

    def _inputs(self, layer: list[Node]) -> Iterator[tuple[str | int, dict[int, str]]]:
        """Yields each input's place and its entries by channel, in a loop unless zeros can be skipped."""
        b, rows = self._b, [channel.args[0] for channel in layer]

        def entries(source: str | int, channels: Iterable[int]) -> dict[int, str]:
            return {i: b.load(b.at(self.values[rows[i]], source)) for i in channels}

        sparse = all(row.op == "pack" for row in rows) and any(ZERO in row.args for row in rows)
        if sparse and rows[0].width <= _MOST_UNROLLED:
            for place in range(rows[0].width):
                yield (
                    place,
                    entries(
                        place, (i for i, row in enumerate(rows) if row.args[place] is not ZERO)
                    ),
                )
        else:
            with b.loop(rows[0].width) as source:
                yield source, entries(source, range(len(rows)))

    def _dense(self, layer: list[Node]) -> None:
        """A block of outputs for every channel stays in registers while the inputs pass by."""
        b, matrix = self._b, layer[0].detail
        results = [b.allocate(b.vector, matrix.outputs) for _ in layer]
        fitting = (b.target.registers - len(layer) - 1) // len(layer)
        for places in self._blocks(matrix.outputs, min(fitting, 8)):
            sums = [[b.allocate(b.vector) for _ in layer] for _ in places]
            for total in (total for line in sums for total in line):
                b.store("zeroinitializer", total)
            starts = [b.index("mul", place, matrix.output_stride) for place in places]
            columns = [b.at(self._captured[matrix.slot], start, b.scalar) for start in starts]
            for source, inputs in self._inputs(layer):
                line_start = b.index(
                    "add", b.index("mul", source, matrix.input_stride), matrix.offset
                )
                for column, line in zip(columns, sums, strict=True):
                    weight = b.splat(b.load(b.at(column, line_start, b.scalar), b.scalar))
                    for channel, entry in inputs.items():
                        b.store(
                            b.operation("fma", entry, weight, b.load(line[channel])), line[channel]
                        )
            for place, line in zip(places, sums, strict=True):
                for result, total in zip(results, line, strict=True):
                    b.store(b.load(total), b.at(result, place))
        self.values.update(zip(layer, results, strict=True))
