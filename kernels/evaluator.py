"""What a graph means: its value computed by torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .graph import Matrix, Node, ordered
from .scattering import added_at
from .tables import Table
from .transfers import sent

_SAME_NAME = (
    "add sub mul div neg abs sqrt exp expm1 log log1p sin cos tanh erf atan floor round trunc "
    "sigmoid pow fmod lt le eq ne where"
)
_MEANING: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME.split()},
    "and": torch.logical_and,
    "or": torch.logical_or,
    "log_of_normal": torch.log,
    "pack": lambda *entries: torch.cat(torch.broadcast_tensors(*entries), -1),
}


def _on_device(table: Table, like: Tensor) -> Tensor:
    values = torch.from_numpy(table.values)
    return sent(values, like.device, like.dtype if values.is_floating_point() else torch.int64)


def _weights(matrix: Matrix, flat: Sequence[Tensor]) -> Tensor:
    weights = flat[matrix.slot][matrix.offset :].contiguous()
    return weights.as_strided(
        (matrix.inputs, matrix.outputs), (matrix.input_stride, matrix.output_stride)
    )


def _scattered(current: Node, args: Sequence[Tensor], inputs: Tensor) -> Tensor:
    scatter = current.detail
    total = inputs.new_full((scatter.count, len(inputs), 1), scatter.empty)
    for terms, table in zip(args, scatter.tables, strict=True):
        places, terms = _on_device(table, inputs), terms.expand(len(table), len(inputs), 1)
        if scatter.largest:
            total = total.scatter_reduce(0, places[:, None, None].expand_as(terms), terms, "amax")
        else:
            total = added_at(total, 0, places, terms)
    return total


def _indexed(
    current: Node, args: Sequence[Tensor], inputs: Tensor, flat: Sequence[Tensor]
) -> Tensor:
    op, detail = current.op, current.detail
    if op == "inputs":
        return inputs[:, detail[0] : sum(detail)].T[..., None]
    if op in ("params", "constants"):
        return (flat[detail[0]] if op == "params" else _on_device(detail, inputs))[:, None, None]
    if op in ("take", "entry"):
        return args[0][detail if op == "entry" else _on_device(detail, inputs)]
    if op == "product":
        return (_weights(detail, flat).T @ args[0][..., 0])[..., None]
    return args[0].expand(detail, -1, -1) if op == "span" else _scattered(current, args, inputs)


class Evaluator:
    """A node's value has the shape (K or 1, width or 1), with its terms as an axis before these.

    `rounding` may alter each value as soon as it is computed.
    """

    def __init__(
        self, roots: Sequence[Node], rounding: Callable[[Node, Tensor], Tensor] | None = None
    ) -> None:
        self.roots, self._rounding = list(roots), rounding
        self._order = ordered(roots)
        self._last_reader = {arg: reader for reader in self._order for arg in reader.args}
        for root in roots:
            self._last_reader.pop(root, None)

    def __call__(self, inputs: Tensor, captured: Sequence[Tensor] = ()) -> Tensor:
        """From inputs of shape (K, n) to the roots' values, side by side in (K, m)."""
        values = self._values(inputs, captured)
        columns = (value[..., 0].T if value.ndim == 3 else value for value in values)
        return torch.cat([column.expand(len(inputs), -1) for column in columns], -1)

    def entrywise(self, x: Tensor) -> list[Tensor]:
        """Each root at every entry of `x`, for a graph of one input."""
        return [value.view_as(x) for value in self._values(x.reshape(-1, 1), ())]

    def _values(self, inputs: Tensor, captured: Sequence[Tensor]) -> list[Tensor]:
        flat = [tensor.to(inputs).reshape(-1) for tensor in captured]
        values: dict[Node, Tensor] = {}
        for current in self._order:
            op, detail = current.op, current.detail
            args = [values[arg] for arg in current.args]
            if op == "const":
                value = inputs.new_full((1, 1), detail, dtype=torch.float64).to(inputs.dtype)
            elif op in ("input", "draw"):
                value = inputs if inputs.shape[1] == 1 else inputs[:, detail : detail + 1]
            elif op == "param":
                value = flat[detail[0]][detail[1]].view(1, 1)
            elif op == "lookup":
                value = flat[detail][args[0].long()]
            elif op == "pick":
                value = args[0][..., detail : detail + 1]
            elif op == "dense":
                value = args[0] @ _weights(detail, flat)
            elif op in _MEANING:
                value = _MEANING[op](*args)
            else:
                value = _indexed(current, args, inputs, flat)
            values[current] = self._rounding(current, value) if self._rounding else value
            for arg in current.args:
                if self._last_reader.get(arg) is current:
                    values.pop(arg, None)
        return [values[root] for root in self.roots]
