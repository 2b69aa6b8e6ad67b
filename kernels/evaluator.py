"""What a graph means: its value computed by torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .graph import Node, ordered

_SAME_NAME = (
    "add sub mul div neg abs sqrt exp expm1 log log1p sin cos tanh erf atan floor round trunc "
    "pow fmod lt le eq ne where"
)
MEANING: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_NAME.split()},
    "and": torch.logical_and,
    "or": torch.logical_or,
    "log_of_normal": torch.log,
    "pack": lambda *entries: torch.cat(torch.broadcast_tensors(*entries), -1),
}


class Evaluator:
    def __init__(self, roots: Sequence[Node]) -> None:
        self.roots = list(roots)
        self._order = ordered(roots)
        self._last_reader = {arg: reader for reader in self._order for arg in reader.args}
        for root in roots:
            self._last_reader.pop(root, None)

    def __call__(self, inputs: Tensor, captured: Sequence[Tensor] = ()) -> Tensor:
        """From inputs of shape (K, n) to the roots' values, of shape (K, roots)."""
        values = self._values(inputs, captured)
        return torch.cat([value.expand(len(inputs), 1) for value in values], -1)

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
                value = args[0][:, detail : detail + 1]
            elif op == "dense":
                weights = flat[detail.slot][detail.offset :].contiguous()
                value = args[0] @ weights.as_strided(
                    (detail.inputs, detail.outputs), (detail.input_stride, detail.output_stride)
                )
            else:
                value = MEANING[op](*args)
            values[current] = value
            for arg in current.args:
                if self._last_reader.get(arg) is current:
                    values.pop(arg, None)
        return [values[root] for root in self.roots]
