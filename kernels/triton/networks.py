"""Writes all evaluations of one network as one loop over tiles.

A tile holds a row, padded to a power of two, for `TILE` trajectories. Inputs and results pass
through the block's `scratch`, where a network has an area of shape (places, evaluations, BLOCK).
"""

from __future__ import annotations

from collections.abc import Sequence

import torch

from ..graph import ONE, Matrix, Node, node
from .layout import FEW_OUTPUTS, padded, takes_whole_block
from .stages import Evaluation, Subnetwork
from .text import Text


class Area:
    """A network's part of the scratch, which begins `start` times BLOCK numbers into it."""

    def __init__(self, network: Subnetwork, start: int) -> None:
        self.network, self._start = network, start
        self.end = start + network.places * len(network.evaluations)

    def offset(self, place: int, evaluation: int = 0) -> str:
        return f"{self._start + place * len(self.network.evaluations) + evaluation} * BLOCK"

    def result_place(self, row: int, entry: int = 0) -> int:
        return self.network.inputs + sum(r.width for r in self.network.rows[:row]) + entry


class TileLoop:
    """Adds the loop to `caller`. Its body is the function `name`, defined by `definition`."""

    def __init__(self, caller: Text, name: str, area: Area, dtype: torch.dtype) -> None:
        self._area, self._body = area, Text(dtype)
        self._weights: dict[Matrix, list[str]] = {}
        self._sums: dict[Node, list[str]] = {}
        network = area.network
        self._gap = f"{len(network.evaluations)} * BLOCK"
        self._body.pair_angles(network.rows)
        self._body.write(network.rows, self._special)
        results = [self._sums.get(row) or [self._body.values[row]] for row in network.rows]
        self._body.line(f"return {', '.join(each for row in results for each in row)},")
        slots = range(len(network.evaluations[0].slots))
        self.definition = self._body.function(
            name, ["here", *(f"weights{slot}" for slot in slots), "BLOCK: tl.constexpr"]
        )
        self._call(caller, name)

    def _call(self, text: Text, name: str) -> None:
        area, network = self._area, self._area.network
        tile = "BLOCK" if takes_whole_block(network, text.dtype) else "TILE"
        first = text.value(f"scratch + tl.arange(0, {tile})")
        targets, masks = [], []
        for number, row in enumerate(network.rows):
            if row in self._sums:
                places = (area.result_place(number, entry) for entry in range(row.width))
                targets += [text.value(f"{first} + {area.offset(place)}") for place in places]
                masks += ["None"] * row.width
            else:
                start = f"({first} + {area.offset(area.result_place(number))})[:, None]"
                targets.append(text.value(f"{start} + {_places(row.width)} * ({self._gap})"))
                masks.append(f"{_places(row.width)} < {row.width}")
        # `zero` keeps the compilers from unrolling the loop.
        with text.repeat(f"{self._gap} // {tile} + zero", "tl.int32") as turn:
            weights = _chosen_weights(text, network.evaluations, f"{turn} * {tile}")
            here = text.value(f"(scratch + {turn} * {tile} + tl.arange(0, {tile}))[:, None]")
            results = [f"{target}_value" for target in targets]
            text.line(f"{', '.join(results)}, = {name}({', '.join([here, *weights])}, BLOCK)")
            for target, result, mask in zip(targets, results, masks, strict=True):
                text.line(f"tl.store({target}, {result}, mask={mask})")
                text.line(f"{target} += {tile}")

    def _special(self, current: Node) -> str:
        if current.op == "input":
            return self._body.value(f"load(here + {self._area.offset(current.detail)})")
        return self._pack(current) if current.op == "pack" else self._dense(current)

    def _pack(self, row: Node) -> str:
        first = row.args[0].detail if row.args[0].op == "input" else 0
        if all(x is node("input", detail=first + i) for i, x in enumerate(row.args)):
            places = f"{_clamped(row.width)}[None, :] * ({self._gap})"
            return self._body.value(f"load(here + {self._area.offset(first)} + {places})")
        return self._joined([self._body.values[entry] for entry in row.args])

    def _joined(self, entries: Sequence[str]) -> str:
        text, places = self._body, _places(len(entries))
        tile = text.value(f"tl.full([1, {padded(len(entries))}], 0, {text.real})")
        for place, entry in enumerate(entries):
            tile = text.value(f"tl.where({places} == {place}, {entry}, {tile})")
        return tile

    def _dense(self, current: Node) -> str:
        text, matrix, row = self._body, current.detail, current.args[0]
        if row is node("pack", ONE):
            return self._line(matrix.slot, matrix.offset, matrix.outputs, matrix.output_stride)
        # The padding is not zero, and may have become NaN.
        tile = text.value(
            f"tl.where({_places(matrix.inputs)} < {matrix.inputs}, {text.values[row]}, 0.0)"
        )
        if row.uniform:
            tile = text.value(f"{tile} + tl.full(here.shape, 0, {text.real})")
        if matrix not in self._weights:
            self._weights[matrix] = self._load(matrix)
        weights = self._weights[matrix]
        if matrix.outputs <= FEW_OUTPUTS:
            sums = self._sums[current] = [
                text.value(f"tl.reduce({tile} * {line}, 1, tl.standard._sum_combine)")
                for line in weights
            ]
            return self._joined([f"{total}[:, None]" for total in sums])
        product = f'tl.dot({tile}, {weights[0]}, input_precision="ieee", out_dtype={text.real})'
        if text.single:
            return text.value(product)
        # Tensor cores take float64. Where Triton sees several such products together, it gives
        # every warp the whole tile, so each stands in a loop of one turn.
        result = text.value(f"tl.full([here.shape[0], {padded(matrix.outputs)}], 0, {text.real})")
        with text.repeat("1", "tl.int32"):
            text.line(f"{result} = {product}")
        return result

    def _line(self, slot: int, offset: int, count: int, stride: int) -> str:
        return self._body.value(
            f"load(weights{slot} + {offset} + {_clamped(count)}[None, :] * {stride})"
        )

    def _load(self, matrix: Matrix) -> list[str]:
        slot, offset, inputs, outputs, input_stride, output_stride = matrix
        if outputs <= FEW_OUTPUTS:
            starts = (offset + output * output_stride for output in range(outputs))
            return [self._line(slot, start, inputs, input_stride) for start in starts]
        down = f"{_clamped(inputs)}[:, None] * {input_stride}"
        across = f"{_clamped(outputs)}[None, :] * {output_stride}"
        return [self._body.value(f"load(weights{slot} + {offset} + ({down} + {across}))")]


def _chosen_weights(text: Text, evaluations: Sequence[Evaluation], done: str) -> list[str]:
    """The captured tensors of the evaluation that is under way once `done` columns are."""
    chosen = []
    for slots in zip(*(each.slots for each in evaluations), strict=True):
        pointer = f"captured{slots[0]}"
        for number in range(1, len(slots)):
            if slots[number] != slots[number - 1]:
                earlier = f"{done} < {number} * BLOCK"
                pointer = text.value(f"tl.where({earlier}, {pointer}, captured{slots[number]})")
        # `zero` keeps the weights' addresses from being made once, and held, for all loops.
        chosen.append(text.value(f"{pointer} + zero"))
    return chosen


def _places(width: int) -> str:
    return f"tl.arange(0, {padded(width)})[None, :]"


def _clamped(count: int) -> str:
    """Indices in which the padding repeats the last one, so that a load needs no mask."""
    return f"tl.minimum(tl.arange(0, {padded(count)}), {count - 1})"
