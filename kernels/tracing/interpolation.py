"""Two-dimensional `grid_sample`, as weights on look-ups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..chain_rule import propagate
from ..graph import ONE, ZERO, Node, node, where
from .formulas import floor
from .lookups import Reader, confined, reader
from .loops import entrywise

# torch's codes for the modes.
_BILINEAR, _NEAREST, _BICUBIC = range(3)
_ZEROS, _BORDER, _REFLECTION = range(3)
# The parameter of Keys's cubic convolution that torch uses.
_KEYS = -0.75


def _padded(x: Node, size: int, padding: int, corners: bool) -> Node:
    """Brings a coordinate, in pixels, to where the padding takes its value from."""
    if padding == _ZEROS:
        return x
    low, span = (0, size - 1) if corners else (-0.5, size)
    if padding == _REFLECTION and span:
        turns = floor((x - low) / (2 * span) + 0.5)
        x = abs(x - low - turns * (2 * span)) + low
    return confined(x, size)


def _cubic(distance: Node, near: bool) -> Node:
    if near:
        return ((_KEYS + 2) * distance - (_KEYS + 3)) * distance * distance + 1
    return _KEYS * (((distance - 5) * distance + 8) * distance - 4)


def _taps(u: Node, size: int, mode: int, padding: int, corners: bool) -> list[tuple[Node, Node]]:
    """The pixels along one axis and their weights, for a coordinate that spans [−1, 1]."""
    x = (u + 1) * ((size - 1) / 2) if corners else (u + 1) * (size / 2) - 0.5
    if mode == _BICUBIC:
        taps = [
            (
                _padded(floor(x) + shift, size, padding, corners),
                _cubic(
                    x - floor(x) - shift if shift < 1 else floor(x) + shift - x, shift in (0, 1)
                ),
            )
            for shift in range(-1, 3)
        ]
    else:
        x = _padded(x, size, padding, corners)
        share = x - floor(x)
        linear = [(floor(x), 1 - share), (floor(x) + 1, share)]
        taps = linear if mode == _BILINEAR else [(node("round", x), ONE)]
    return [(pixel, where((pixel < 0) | (pixel > size - 1), 0, weight)) for pixel, weight in taps]


def _sampled(read: Reader, shape: Sequence[int], how: Sequence[Any], x: Node, y: Node) -> Node:
    columns, rows = _taps(x, shape[-1], *how), _taps(y, shape[-2], *how)
    return sum((a * sum((b * read(i, j) for j, b in columns), ZERO) for i, a in rows), ZERO)


def _samplers(layers: np.ndarray, how: Sequence[Any]) -> list[Callable[[Node, Node], Node]]:
    return [partial(_sampled, reader(layer), layers.shape, how) for layer in layers]


def _forward(image: np.ndarray, grid: np.ndarray, *how: Any) -> np.ndarray:
    return np.array(
        [
            [entrywise(each, points[..., 0], points[..., 1]) for each in _samplers(layers, how)]
            for layers, points in zip(image, grid, strict=True)
        ]
    )


def _slope(samplers: Sequence[Callable[..., Node]], axis: int, *point_and_weights: Node) -> Node:
    point, weights = list(point_and_weights[:2]), point_and_weights[2:]
    point[axis] = node("cut", point[axis], detail=("grid", axis))
    jets = propagate([each(*point) for each in samplers], {point[axis]: [ONE, ZERO]})
    return sum((weight * jet[0] for weight, jet in zip(weights, jets, strict=True)), ZERO)


def _backward(grad: np.ndarray, image: np.ndarray, grid: np.ndarray, *how: Any) -> Any:
    """With respect to the grid alone, by the chain rule through the forward formula."""
    *how_sampled, (with_image, _) = how
    slopes = []
    for weights, layers, points in zip(grad, image, grid, strict=True):
        samplers, operands = _samplers(layers, how_sampled), (*np.moveaxis(points, -1, 0), *weights)
        both = [entrywise(partial(_slope, samplers, axis), *operands) for axis in (0, 1)]
        slopes.append(np.stack(both, -1))
    return (None,) * with_image + (np.stack(slopes),)


RULES: dict[str, Callable[..., Any]] = {
    "grid_sampler_2d": _forward,
    "grid_sampler_2d_backward": _backward,
}
