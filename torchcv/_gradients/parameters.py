"""The tensors that a result is differentiated by, as one flat vector."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._foundation.given import parameters_behind
from ..kernels import sent


def distinct(tensors: Iterable[Tensor]) -> list[Tensor]:
    return list({id(tensor): tensor for tensor in tensors}.values())


def _without(place: int, gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    return tuple(
        torch.zeros_like(each) if i == place and each is not None else each
        for i, each in enumerate(gradients)
    )


@dataclass(frozen=True, eq=False)
class Parameters:
    """Flat vectors are in float64, and on `device`."""

    tensors: Sequence[Tensor]
    device: torch.device

    @property
    def leaves(self) -> Parameters:
        """Those that `backward` fills."""
        behind = (parameters_behind(each + 0) for each in self.tensors)
        with torch.enable_grad():
            return Parameters(distinct(leaf for found in behind for leaf in found), self.device)

    def flat(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([sent(each.flatten(), self.device, torch.float64) for each in parts])

    def shaped(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([each.numel() for each in self.tensors])
        return [part.view(each.shape) for part, each in zip(parts, self.tensors, strict=True)]

    def like(self, flat: Tensor) -> list[Tensor]:
        """Each part with the shape, dtype and device of its tensor."""
        pairs = zip(self.shaped(flat), self.tensors, strict=True)
        return [sent(part, each.device, each.dtype) for part, each in pairs]

    def zeros(self, *rows: int) -> Tensor:
        size = sum(each.numel() for each in self.tensors)
        return torch.zeros(*rows, size, dtype=torch.float64, device=self.device)

    @contextlib.contextmanager
    def _as_leaves(self) -> Iterator[None]:
        """One may be computed from another. The user's own graph accounts for that, once."""
        with contextlib.ExitStack() as undo:
            for each in self.tensors:
                if each.grad_fn is not None:
                    hook = each.grad_fn.register_prehook(partial(_without, each.output_nr))
                    undo.callback(hook.remove)
            yield

    def slopes(self, scalar: Tensor) -> Tensor:
        """Its partial derivatives."""
        if not scalar.requires_grad:
            return self.zeros()
        with self._as_leaves():
            found = torch.autograd.grad(
                scalar, self.tensors, retain_graph=True, materialize_grads=True
            )
        return self.flat(found)

    def carried_to(self, targets: Parameters, rows: Tensor) -> Tensor:
        """Rows of partial derivatives, as total ones by tensors that these were computed from."""
        if all(each.is_leaf for each in self.tensors):
            parts = rows.split([each.numel() for each in self.tensors], 1)
            own = dict(zip(map(id, self.tensors), parts, strict=True))
            absent = lambda target: rows.new_zeros(len(rows), target.numel())
            return torch.cat([own.get(id(each), absent(each)) for each in targets.tensors], 1)
        # As sums, since weights that are passed to autograd make it import SymPy.
        with torch.enable_grad():
            whole = self.flat(self.tensors)
            totals = [whole @ row for row in rows]
        pull = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        return torch.stack([targets.flat(pull(each, targets.tensors)) for each in totals])
