"""The few ways in which operations combine tensors, for tensors of either kind.

Arrays of nodes go to `arrays.py`. For arrays of numbers, the long axes become the index, and the
same rule is applied once to the short ones, on nodes that stand for all terms at a time.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

from ..graph import ZERO, CannotFuse, Matrix, Node, const, maximum, minimum, node
from ..tables import Table
from . import arrays
from .arrays import Placement, array
from .sources import Sources, distinct_sources, has_one_source, place_of, source_of

SHORTEST_LOOP = 5
# A wider layer on a single vector is a loop of its own, and no row.
WIDEST_SINGLE_ROW = 64
MOST_TERMS = 2**21
# Axes up to this length, such as the directions of space, are unrolled inside the loop.
_SHORT_AXIS = 4
# So is a last axis of features up to this length, if it is short beside the longest.
MOST_FEATURES = 128
# A mask or a boundary splits a loop. With more parts, copying them together is cheaper.
_MOST_PARTS = 4
_MOST_PRODUCTS = 64
# Adding into so many zeros at distinct places, as for pairs picked from a square, is only a move.
_MANY_PLACES = 256
_sources: ContextVar[Sources | None] = ContextVar("sources", default=None)


@contextlib.contextmanager
def numbered_by(sources: Sources | None) -> Iterator[None]:
    token = _sources.set(sources)
    try:
        yield
    finally:
        _sources.reset(token)


def lifted(value: Any) -> np.ndarray:
    if (sources := _sources.get()) is None or isinstance(value, np.ndarray):
        return arrays.lifted(value)
    number = sources.numbers(const(value))[0] if not isinstance(value, np.integer) else value
    return np.array(number)


def nodes_of(x: np.ndarray) -> np.ndarray:
    return x if (sources := _sources.get()) is None else sources.scalars(x)


def constants(x: np.ndarray) -> np.ndarray | None:
    """The values, if all are known while tracing."""
    return arrays.constants(x) if (sources := _sources.get()) is None else sources.constants(x)


def layout(x: np.ndarray) -> Placement | None:
    """Where `x` lies, if it is a strided part of one captured tensor."""
    if (sources := _sources.get()) is None:
        return arrays.layout(x)
    first = sources.node_of(x.flat[0])
    if first.op != "params" or not has_one_source(x):
        return None
    return arrays.strided(first.detail[0], place_of(x))


def moved(operation: Callable[..., torch.Tensor], *args: Any, **kwargs: Any) -> np.ndarray:
    """For an operation that only moves entries and adds zeros."""
    numbering = arrays.Numbering() if _sources.get() is None else None

    def numbered(value: Any) -> Any:
        if isinstance(value, tuple):
            return [numbered(item) for item in value]
        if not isinstance(value, np.ndarray):
            return value
        return numbering.numbers(value) if numbering else torch.from_numpy(value.copy())

    result = operation(*map(numbered, args), **kwargs)
    return numbering.nodes(result) if numbering else result.numpy()


def elementwise(formula: Callable[..., Node], *operands: Any) -> np.ndarray:
    return along(lambda *cells: arrays.elementwise(formula, *cells), operands)


def entrywise(formula: Callable[..., Node], *operands: Any) -> np.ndarray:
    """As `elementwise`, for a formula that cannot act on whole rows."""

    def rule(*cells: np.ndarray) -> np.ndarray:
        cells = tuple(np.broadcast_arrays(*cells))
        return array(list(map(formula, *(cell.flat for cell in cells))), cells[0].shape)

    return along(rule, operands)


def along(
    rule: Callable[..., np.ndarray],
    operands: Sequence[Any],
    whole: Collection[int] = (),
    most_parts: int = _MOST_PARTS,
) -> np.ndarray:
    """Applies a `rule` for arrays of nodes that mixes entries along the `whole` axes at most.

    It must keep the number of axes. Those that become the index have length 1 for it.
    """
    given = list(map(lifted, operands))
    if (sources := _sources.get()) is None:
        return rule(*given)
    given = list(np.broadcast_arrays(*given))
    shape = given[0].shape
    _require_few_terms(given[0].size)
    inner = _unrolled_axes(sources, given, whole) if given[0].size else range(len(shape))
    outer = [axis for axis in range(len(shape)) if axis not in inner]
    cell = [1 if axis in outer else length for axis, length in enumerate(shape)]
    if math.prod(cell) > arrays.MOST_OPERATIONS:
        raise CannotFuse(f"it needs {math.prod(cell)} entries of a tensor one by one")
    if not outer:
        return sources.of_scalars(arrays.lifted(rule(*map(sources.scalars, given))))
    axes = [*sorted(inner), *outer]
    lines = [x.transpose(axes).reshape(math.prod(cell), -1) for x in given]
    lines, parts = _parts(sources, lines, most_parts)
    results = np.empty(0, np.int64)
    for part in parts:
        made = rule(*(array([sources.indexed(line[part]) for line in x], cell) for x in lines))
        if not results.size:
            results = np.empty((made.size, lines[0].shape[1]), np.int64)
        for place, value in enumerate(made.flat):
            results[place, part] = sources.numbers(value, len(part))
    lengths = [shape[axis] if axis in outer else made.shape[axis] for axis in axes]
    return results.reshape(lengths).transpose(np.argsort(axes))


def _require_few_terms(count: int) -> None:
    if count > MOST_TERMS:
        raise CannotFuse(f"it makes {count} numbers from one state, more than {MOST_TERMS}")


def _unrolled_axes(
    sources: Sources, given: Sequence[np.ndarray], whole: Collection[int] = ()
) -> set[int]:
    shape, inner = given[0].shape, set(whole)
    last = len(shape) - 1

    def terms(without: int = -1) -> int:
        return math.prod(n for axis, n in enumerate(shape) if axis not in (*inner, without))

    def is_ready(x: np.ndarray) -> bool:
        """Whether it is much as it lies in one node, so that nothing is gained by unrolling."""
        count = sources.node_of(x.flat[0]).count
        return has_one_source(x) and (not count or 2 * count > x.size)

    firsts = [x[(0,) * last] for x in given] if shape and shape[-1] <= 2 * MOST_FEATURES else []
    lines = [array(list(map(sources.node_of, line)), [-1]) for line in firsts]
    if any(len(line) >= arrays.NARROWEST_ROW and arrays.whole_row(line) for line in lines):
        inner.add(last)
    elif not all(map(is_ready, given)):
        # Coordinates that are separate nodes already stay so.
        is_split = any(2 * len({x for x in line if x.count}) > len(line) for line in lines)
        for axis in sorted(range(len(shape)), key=shape.__getitem__):
            unrolled = math.prod(shape[each] for each in inner)
            is_features = axis == last and unrolled == 1 and 4 * shape[axis] <= max(shape)
            if terms(axis) >= SHORTEST_LOOP and (
                (shape[axis] <= _SHORT_AXIS and unrolled <= _SHORT_AXIS)
                or (shape[axis] <= MOST_FEATURES and (is_features or (axis == last and is_split)))
            ):
                inner.add(axis)
    return inner if terms() >= SHORTEST_LOOP else set(range(len(shape)))


def _parts(
    sources: Sources, operands: list[np.ndarray], most: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Operands (cells, terms), and sets of terms within which each cell has one source."""
    count = operands[0].shape[1]

    def is_mixed(x: np.ndarray) -> bool:
        return bool((source_of(x.min(1)) != source_of(x.max(1))).any())

    def is_gathered_from_few(x: np.ndarray) -> bool:
        nodes = [sources.nodes[source] for source in distinct_sources(x)]
        return ZERO not in nodes and 0 < 4 * sum(value.count for value in nodes) <= x.size

    mixed = list(map(is_mixed, operands))
    for place, x in enumerate(operands):
        if mixed[place] and is_gathered_from_few(x):
            operands[place], mixed[place] = sources.joined(x), False
    keys = [source_of(x) for x, differs in zip(operands, mixed, strict=True) if differs]
    parts, left = list[np.ndarray](), np.arange(count)
    while keys and len(left) and len(parts) < most:
        same = np.logical_and.reduce([(key[:, left] == key[:, left[:1]]).all(0) for key in keys])
        parts.append(left[same])
        left = left[~same]
    if len(left):
        operands = [sources.joined(x) if m else x for x, m in zip(operands, mixed, strict=True)]
        parts = [np.arange(count)]
    loops = [_in_order(sources, operands, part) for part in parts if len(part) > _SHORT_AXIS]
    singles = [one for part in parts if len(part) <= _SHORT_AXIS for one in part[:, None]]
    return operands, loops + singles


def _in_order(sources: Sources, operands: Sequence[np.ndarray], part: np.ndarray) -> np.ndarray:
    """As the terms of a node that is used whole, even if the tensor has been transposed since."""
    for x in operands:
        value = sources.node_of(x[0, part[0]])
        if value.count == len(part) and value.args:
            order = np.argsort(x[0, part], kind="stable")
            if np.array_equal(place_of(x[0, part[order]]), np.arange(len(part))):
                return part[order]
    return part


def reduction(
    combine: Callable[[Node, Node], Node], x: Any, dim: Any, keepdim: bool, empty: Node = ZERO
) -> np.ndarray:
    x = lifted(x)
    if (sources := _sources.get()) is None:
        return arrays.reduction(combine, x, dim, keepdim, empty)
    axes = arrays.reduced_axes(x, dim)
    long = {axis for axis in axes if x.shape[axis] > 1}
    if (
        combine not in (operator.add, maximum, minimum)
        or math.prod(x.shape[axis] for axis in axes) <= _SHORT_AXIS
        or not x.size
        or long <= _unrolled_axes(sources, [x])
    ):
        totals = along(lambda cell: arrays.reduction(combine, cell, axes, True, empty), [x], axes)
    elif combine is minimum:
        negated = reduction(maximum, elementwise(operator.neg, x), axes, True)
        totals = elementwise(operator.neg, negated)
    else:
        shape = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
        count = math.prod(shape)
        targets = np.broadcast_to(np.arange(count).reshape(shape), x.shape)
        total = sources.scattered(x.ravel(), targets.ravel(), count, combine is maximum)
        totals = sources.numbers(total, count).reshape(shape)
    return totals if keepdim else totals.squeeze(tuple(axes))


def scatter(x: np.ndarray, targets: torch.Tensor, values: Any, accumulate: bool) -> np.ndarray:
    """`targets` are places in the flattened `x`."""
    flat, places = x.flatten(), targets.reshape(-1).numpy()
    terms = np.broadcast_to(lifted(values), targets.shape)
    if not accumulate:
        flat[places] = terms.ravel()
    elif (sources := _sources.get()) is None:
        for place, term in zip(places.tolist(), terms.flat, strict=True):
            flat[place] = flat[place] + term
    elif x.size >= _MANY_PLACES and not x.any() and not Table(places).repeats:
        flat[places] = terms.ravel()
    elif len(places) < SHORTEST_LOOP:
        for place, term in zip(places.tolist(), terms.ravel(), strict=True):
            flat[place] = elementwise(operator.add, flat[place], term)
    else:
        total = sources.numbers(sources.scattered(terms.ravel(), places, x.size), x.size)
        flat = elementwise(operator.add, flat, total)
    return flat.reshape(x.shape)


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if (sources := _sources.get()) is None:
        return arrays.matmul(a, b)
    if not a.size or not b.size:
        return np.zeros((len(a), b.shape[1]), np.int64)
    place = layout(b)
    if place is None and layout(a) is not None:
        return matmul(b.T, a.T).T
    if place is not None and min(place.strides) >= 0:
        matrix = Matrix(place.slot, place.offset, len(b), b.shape[1], *place.strides)
        widest = 2 * MOST_FEATURES if len(a) >= SHORTEST_LOOP else WIDEST_SINGLE_ROW
        if max(b.shape) <= widest:
            return along(lambda cell: arrays.layer(cell, matrix), [a], [1], most_parts=1)
        if len(a) <= _MOST_PRODUCTS:
            products = (node("product", sources.indexed(line), detail=matrix) for line in a)
            return np.stack([sources.numbers(each, matrix.outputs) for each in products])
    _require_few_terms(len(a) * b.size)
    return reduction(operator.add, elementwise(operator.mul, a[:, :, None], b), 1, False)
