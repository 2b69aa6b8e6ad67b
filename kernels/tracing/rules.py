"""Every ATen operation that can be fused, in terms of the few ways to combine tensors."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from ..graph import ONE, ZERO, Node, maximum, minimum, node, where
from . import formulas, interpolation, lookups
from .arrays import array
from .loops import SHORTEST_LOOP, along, elementwise, matmul, moved, reduction, scatter

# Their results depend on the shapes of their arguments alone.
SHAPE_ONLY = frozenset(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty "
    "new_empty_strided".split()
)
# They only move entries and add zeros. The value is the position of the argument with indices.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(
        "cat stack roll flip repeat diag_embed tril triu slice_backward select_backward "
        "diagonal_backward slice_scatter select_scatter diagonal_scatter block_diag".split()
    ),
    "index": 1,
    "index_select": 2,
    "gather": 2,
}


@cache
def name_of(op: Any) -> str:
    """The name without its overload or the underscore that marks writing in place."""
    name = op.overloadpacket.__name__.removesuffix("_")
    return name if op.namespace == "aten" else f"{op.namespace}.{name}"


def _formula(formula: Callable[..., Node], *args: Any, **kwargs: Any) -> np.ndarray:
    places = [i for i, arg in enumerate(args) if isinstance(arg, np.ndarray)]

    def on_entries(*entries: Node) -> Node:
        given = dict(zip(places, entries, strict=True))
        return formula(*(given.get(i, arg) for i, arg in enumerate(args)), **kwargs)

    return elementwise(on_entries, *(args[i] for i in places))


def _move(name: str, *args: Any, **kwargs: Any) -> np.ndarray:
    return moved(getattr(torch.ops.aten, name), *args, **kwargs)


def _places(x: np.ndarray) -> torch.Tensor:
    return torch.arange(x.size).view(x.shape)


def _index_put(
    x: np.ndarray, index: Any, values: Any, accumulate: bool = False, unsafe: bool = False
) -> np.ndarray:
    return scatter(x, torch.ops.aten.index(_places(x), list(index)), values, accumulate)


def _index_add(x: np.ndarray, dim: int, index: Any, values: np.ndarray, alpha: float = 1) -> Any:
    terms = elementwise(operator.mul, values, alpha)
    return scatter(x, _places(x).index_select(dim, index), terms, True)


def _scatter_add(x: np.ndarray, dim: int, index: Any, values: np.ndarray) -> np.ndarray:
    used = values[tuple(map(slice, index.shape))]
    return scatter(x, _places(x).gather(dim, index), used, True)


def _pad(x: np.ndarray, pad: Any, value: float = 0) -> np.ndarray:
    inside = _move("constant_pad_nd", elementwise(lambda entry: ONE, x), pad)
    return elementwise(formulas.select, inside, _move("constant_pad_nd", x, pad), value)


def _reducer(
    combine: Callable[[Node, Node], Node], empty: Node = ZERO
) -> Callable[..., np.ndarray]:
    return lambda x, dim=None, keepdim=False, dtype=None: reduction(combine, x, dim, keepdim, empty)


_sum, _amax, _amin = map(_reducer, (operator.add, maximum, minimum))


def _mean(x: np.ndarray, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> np.ndarray:
    total = _sum(x, dim, keepdim)
    return elementwise(formulas.FORMULAS["div"], total, x.size / total.size)


def _var(x: np.ndarray, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Any:
    total = _sum(elementwise(lambda a, b: (a - b) * (a - b), x, _mean(x, dim, True)), dim, keepdim)
    count = x.size / total.size - (1 if correction is None else correction)
    return elementwise(operator.truediv, total, count)


def _norm(
    x: np.ndarray, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> np.ndarray:
    sizes = x if ord == 2 else elementwise(abs, x)
    if math.isinf(ord):
        return (_amax if ord > 0 else _amin)(sizes, dim, keepdim)
    if ord == 0:
        return _sum(elementwise(formulas.nonzero, x), dim, keepdim)
    total = _sum(elementwise(formulas.power, sizes, ord), dim, keepdim)
    return elementwise(formulas.power, total, 1 / ord)


def _extreme(pick: Callable[..., np.ndarray]) -> Callable[..., Any]:
    # The position of the extreme is left out, so using it stops the fusion.
    return lambda x, dim=None, keepdim=False: (pick(x, dim, keepdim), None)[: 1 + (dim is not None)]


def _logsumexp(x: np.ndarray, dim: Any, keepdim: bool = False) -> np.ndarray:
    top = elementwise(lambda a: where(abs(a) < math.inf, a, 0), _amax(x, dim, True))
    total = _sum(elementwise(lambda a, b: node("exp", a - b), x, top), dim, keepdim)
    return elementwise(lambda a, b: node("log", a) + b, total, top.reshape(total.shape))


def _log_softmax(x: np.ndarray, dim: int, half_to_float: bool = False) -> np.ndarray:
    x = elementwise(operator.sub, x, _amax(x, dim, True))
    return elementwise(operator.sub, x, _logsumexp(x, dim, True))


def _cumulative(combine: Callable[[Node, Node], Node]) -> Callable[..., np.ndarray]:
    def accumulated(x: np.ndarray, dim: int) -> np.ndarray:
        lines = np.moveaxis(x, dim, -1)
        totals = [
            t
            for line in lines.reshape(-1, lines.shape[-1])
            for t in itertools.accumulate(line, combine)
        ]
        return np.moveaxis(array(totals, lines.shape), -1, dim)

    return lambda x, dim, dtype=None: along(partial(accumulated, dim=dim), [x], [dim % x.ndim])


def _affine(product: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def rule(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> np.ndarray:
        return elementwise(lambda c, p: p * alpha + c * beta, bias if beta else 0, product(a, b))

    return rule


def _mv(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return matmul(vector[None], matrix.T)[0]


def _bmm(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(a) >= SHORTEST_LOOP and a.dtype != object:
        return _sum(elementwise(operator.mul, a[..., None], b[:, None]), 2)
    return np.stack([matmul(*pair) for pair in zip(a, b, strict=True)])


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    turned = (np.roll(x, shift, dim) for x, shift in ((a, -1), (b, 1), (a, 1), (b, -1)))
    return elementwise(lambda p, q, r, s: p * q - r * s, *turned)


def _layer_norm(x: np.ndarray, shape: Any, weight: Any, bias: Any, eps: float) -> Any:
    dims = tuple(range(-len(shape), 0))
    mean = _mean(x, dims, True)
    inverse = elementwise(lambda v: 1 / node("sqrt", v + eps), _var(x, dims, 0, True))
    affine = (1 if weight is None else weight, 0 if bias is None else bias)
    return (
        elementwise(lambda a, m, s, w, b: (a - m) * s * w + b, x, mean, inverse, *affine),
        mean,
        inverse,
    )


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_formula, formula) for name, formula in formulas.FORMULAS.items()},
    **{name: partial(_move, name) for name in MOVES},
    "clone": lambda x, **layout: x,
    "_to_copy": lambda x, **layout: x,
    "copy": lambda old, new, non_blocking=False: new,
    **lookups.RULES,
    **interpolation.RULES,
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
    "scatter_add": _scatter_add,
    "constant_pad_nd": _pad,
    "sum": _sum,
    "mean": _mean,
    "var": _var,
    "prod": _reducer(operator.mul, ONE),
    "amax": _amax,
    "amin": _amin,
    "max": _extreme(_amax),
    "min": _extreme(_amin),
    "any": lambda x, *args: _amax(elementwise(formulas.nonzero, x), *args),
    "all": lambda x, *args: _amin(elementwise(formulas.nonzero, x), *args),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: elementwise(formulas.exp, _log_softmax(*args)),
    "cumsum": _cumulative(operator.add),
    "cumprod": _cumulative(operator.mul),
    "mm": matmul,
    "mv": _mv,
    "bmm": _bmm,
    "dot": lambda a, b: _mv(b[None], a).reshape(()),
    "addmm": _affine(matmul),
    "addmv": _affine(_mv),
    "baddbmm": _affine(_bmm),
    "linalg_cross": _cross,
    "native_layer_norm": _layer_norm,
}
# The position of the argument that holds indices, which but for `lookups` must be known.
INDEX_ARGUMENT = {**MOVES, "index_put": 1, "_index_put_impl": 1, "index_add": 2, "scatter_add": 2}
