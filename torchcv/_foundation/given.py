"""Tensors that the user gave as arguments, and may change afterwards, as an optimizer does."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..kernels import kept_copies


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def steps_behind(tensor: Tensor) -> list[Any]:
    """The nodes of its autograd graph, each once."""
    pending, seen = [tensor.grad_fn], dict[Any, None]()
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen[step] = None
            pending += [earlier for earlier, _ in step.next_functions]
    return list(seen)


def parameters_behind(tensor: Tensor) -> list[Tensor]:
    """The leaves that it was computed from, unless it is a view that follows them by itself."""
    base = tensor if tensor._base is None else tensor._base
    return [step.variable for step in steps_behind(base) if hasattr(step, "variable")]


class Given:
    """The argument `name`. Its `value` may hold tensors, in lists too."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value = name, _as_tuples(value)
        self._tensors = [leaf for leaf in tree_leaves(self.value) if isinstance(leaf, Tensor)]
        self._read = [each.detach().clone() for each in kept_copies(self._tensors)]
        self._parameters = [
            (leaf, leaf._version) for each in self._tensors for leaf in parameters_behind(each)
        ]

    def __getstate__(self) -> dict[str, Any]:
        # A copy of a computed tensor is a leaf.
        return {**self.__dict__, "_parameters": []}

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in self._tensors)

    @property
    def has_changed(self) -> bool:
        now = kept_copies(self._tensors)
        return not all(a.detach().equal(b.to(a)) for a, b in zip(now, self._read, strict=True))

    def require_unchanged(self) -> None:
        """For an argument that is read once."""
        if self.has_changed:
            raise ValueError(
                f"{self.name} must stay as it was when the system was made, found a tensor in it "
                "that has been updated since. Make the system anew"
            )

    def require_current(self) -> None:
        """Raise if it was computed from a parameter that has moved on without it."""
        if any(leaf._version != version for leaf, version in self._parameters):
            raise ValueError(
                f"{self.name} must be up to date, found a tensor that was computed from a "
                "parameter before that was updated. Make the system anew after each step, or pass "
                "the parameter itself"
            )
