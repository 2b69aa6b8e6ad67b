"""Library functions of torch, in terms of plain operations that the tape records in their place.

They stand above autograd, which differentiates them, so none needs a rule for its derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cholesky import cholesky

# Elimination is unrolled, and takes the cube of this many operations. A factor has loops.
_LARGEST_MATRIX, _LARGEST_FACTOR = 12, 128


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(x1[..., :, None, :] - x2[..., None, :, :], p, -1)


def _pdist(input: Tensor, p: float = 2.0) -> Tensor:
    i, j = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return torch.linalg.vector_norm(input[i] - input[j], p, -1)


def _convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    """One dense layer at every site."""
    if groups != 1:
        return NotImplemented
    sizes, x = weight.shape[2:], input
    space = len(sizes)

    def by_axis(given: Any) -> list[Any]:
        return (list(given) if isinstance(given, list | tuple) else [given]) * space

    settings = zip(sizes, *map(by_axis, (stride, padding, dilation)), strict=False)
    for axis, (size, step, margin, gap) in enumerate(settings, input.ndim - space):
        reach = gap * (size - 1)
        ends = {"valid": (0, 0), "same": (reach // 2, reach - reach // 2)}.get(margin, [margin] * 2)
        x = torch.nn.functional.pad(x, [0, 0] * (x.ndim - 1 - axis) + list(ends))
        x = x.unfold(axis, reach + 1, step)[..., ::gap]
    windows = x.movedim(-2 * space - 1, -space - 1).flatten(-space - 1)
    return torch.nn.functional.linear(windows, weight.flatten(1), bias).movedim(-1, -space - 1)


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
    cudnn_enabled: bool = False,
) -> Any:
    if training or running_mean is None or running_var is None:
        return NotImplemented
    x = (input.movedim(1, -1) - running_mean) * (running_var + eps).rsqrt()
    x = x if weight is None else x * weight
    return (x if bias is None else x + bias).movedim(-1, 1)


def _identity_like(a: Tensor) -> Tensor:
    return torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)


def _substituted(a: Tensor, b: Tensor, upper: bool, unit: bool = False) -> Tensor:
    size, solved = a.shape[-1], dict[int, Tensor]()
    for i in reversed(range(size)) if upper else range(size):
        rest = b[..., i, :]
        for j, known in solved.items():
            rest = rest - a[..., i, j, None] * known
        solved[i] = rest if unit else rest / a[..., i, i, None]
    return torch.stack(torch.broadcast_tensors(*(solved[i] for i in range(size))), -2)


def _solve_triangular(
    input: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if left:
        return _substituted(input, B, upper, unitriangular)
    return _substituted(input.mT, B.mT, not upper, unitriangular).mT


def _cholesky(input: Tensor, upper: bool = False) -> Tensor:
    lower = cholesky(input.mT if upper else input, lambda pivot, _: 1 / pivot.sqrt())
    return lower.mT if upper else lower


def _cholesky_solve(input: Tensor, input2: Tensor, upper: bool = False) -> Tensor:
    lower = input2.mT if upper else input2
    return _substituted(lower.mT, _substituted(lower, input, False), True)


def _eliminated(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss with partial pivoting. Only the upper triangle counts, beside the sign of the swaps."""
    rows, sign = list(matrix.unbind(-2)), torch.ones_like(matrix[..., 0, :1])
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = rows[i][..., k, None].abs() > rows[k][..., k, None].abs()
            rows[k], rows[i] = rows[i].where(swap, rows[k]), rows[k].where(swap, rows[i])
            sign = (-sign).where(swap, sign)
        for i in range(k + 1, len(rows)):
            pivot = rows[k][..., k, None]
            rows[i] = rows[i] - rows[i][..., k, None] / pivot.where(pivot != 0, 1) * rows[k]
    return torch.stack(rows, -2), sign[..., 0]


def _is_vector(a: Tensor, b: Tensor) -> bool:
    return b.ndim == 1 or b.shape == a.shape[:-1]


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    if not left:
        return _solve_matrix(A.mT, B.mT).mT
    return _solve_matrix(A, B[..., None])[..., 0] if _is_vector(A, B) else _solve_matrix(A, B)


def _solve_matrix(a: Tensor, b: Tensor) -> Tensor:
    batch, size = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-1]
    both = _eliminated(torch.cat([x.expand(*batch, -1, -1) for x in (a, b)], -1))[0]
    return _substituted(both[..., :size], both[..., size:], True)


def _det(A: Tensor) -> Tensor:
    upper, product = _eliminated(A)
    for pivot in upper.diagonal(0, -2, -1).unbind(-1):
        product = product * pivot
    return product


class _Slogdet(NamedTuple):
    sign: Tensor
    logabsdet: Tensor


def _slogdet(A: Tensor) -> _Slogdet:
    upper, sign = _eliminated(A)
    pivots = upper.diagonal(0, -2, -1)
    return _Slogdet(sign * pivots.detach().sign().prod(-1), pivots.abs().log().sum(-1))


def _logdet(input: Tensor) -> Tensor:
    sign, size = _slogdet(input)
    return size.where(sign >= 0, torch.nan)


def _inverse(A: Tensor) -> Tensor:
    return _solve_matrix(A, _identity_like(A))


_OF_A_MATRIX: dict[str, Callable[..., Any]] = {
    "solve": _solve,
    "solve_triangular": _solve_triangular,
    "cholesky": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "inv": _inverse,
    "inverse": _inverse,
    "det": _det,
    "slogdet": _slogdet,
    "logdet": _logdet,
}
_OF_SITES: dict[str, Callable[..., Any]] = {
    "cdist": _cdist,
    "pdist": _pdist,
    "batch_norm": _batch_norm,
    **dict.fromkeys(("conv1d", "conv2d", "conv3d"), _convolution),
}
NAMES = frozenset(
    {*_OF_A_MATRIX, *(f"linalg_{name}" for name in _OF_A_MATRIX), *_OF_SITES, "__setitem__"}
)


def stand_in(
    function: Callable[..., Any], args: Any, kwargs: Any, varies: Callable[[Any], bool]
) -> Any:
    """The result of a function in `NAMES`, or NotImplemented if it is to run as it is.

    `varies` tells whether a tensor depends on the state.
    """
    name = function.__name__.removeprefix("linalg_")
    if "out" in kwargs or not args or not any(map(varies, args)):
        return NotImplemented
    if name == "__setitem__":
        return _masked_assignment(*args) if varies(args[1]) else NotImplemented
    if name in _OF_SITES:
        return _OF_SITES[name](*args, **kwargs)
    matrix = args[-1 if len(args) == 1 else int(name == "cholesky_solve")]
    if not varies(matrix):
        return _by_inverse(name, function, args, kwargs)
    largest = _LARGEST_FACTOR if name == "cholesky" else _LARGEST_MATRIX
    if matrix.ndim < 2 or not 0 < matrix.shape[-1] == matrix.shape[-2] <= largest:
        return NotImplemented
    return _OF_A_MATRIX[name](*args, **kwargs)


def _by_inverse(name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Tensor:
    """A matrix that does not depend on the state is inverted once, whatever its size."""
    if name == "cholesky_solve":
        b, factor, *rest = args
        return function(_identity_like(factor), factor, *rest, **kwargs) @ b
    a, b = args
    inverse = function(a, _identity_like(a).expand_as(a), **kwargs)
    if name == "solve" and _is_vector(a, b):
        return (inverse @ b[..., None])[..., 0]
    return inverse @ b if kwargs.get("left", True) else b @ inverse


def _masked_assignment(x: Tensor, mask: Tensor, value: Any) -> Any:
    """`x[mask] = number`."""
    if mask.dtype != torch.bool or (isinstance(value, Tensor) and value.ndim):
        return NotImplemented
    x.masked_fill_(mask.reshape(*mask.shape, *[1] * (x.ndim - mask.ndim)), value)
    return None
