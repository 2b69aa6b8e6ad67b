"""Runs a function on a tape, and watches the ways out of torch that the dispatcher does not see."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import origins, stand_ins
from .tape import Tape, tensors_in

_TO_PYTHON = frozenset("tolist item __float__ __int__ __bool__ __index__ __complex__".split())
# These hand out the memory, which can then be read and written unseen at any later time.
_TO_MEMORY = frozenset(
    "numpy __array__ __dlpack__ __cuda_array_interface__ data_ptr storage untyped_storage "
    "apply_ map_ map2_".split()
)
_BUILDERS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})


def _validates(name: str) -> bool:
    """Whether torch.distributions is checking its arguments, as it still does outside kernels."""
    return name == "_is_all_true" or (
        name == "__bool__" and origins.is_inside("torch.distributions.constraints")
    )


class _ExitGuard(TorchFunctionMode):
    """It also puts in the stand-ins."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tape, name = self._tape, getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            name = getattr(func.__self__, "__name__", "") + "=" * (name == "__set__")
        if _validates(name) and tape.varies(args[0]):
            if not torch._C._functorch.is_functorch_wrapped_tensor(args[0]):
                tape.checks.append(args[0])
            return True
        if name in stand_ins.NAMES:
            result = stand_ins.stand_in(func, args, kwargs or {}, tape.varies)
            if result is not NotImplemented:
                return result
        elif name in ("detach", "data"):
            tape.breaks_history(args[0])
        elif name == "data=":
            tape.loses_its_storage(args[0])
        elif name in _TO_PYTHON:
            tape.leaves_torch(args[0], name)
        elif name in _TO_MEMORY:
            for tensor in tensors_in(args):
                tape.lends(tensor, name)
        elif name in _BUILDERS:
            for tensor in tensors_in([arg for arg in args if isinstance(arg, list | tuple)]):
                tape.leaves_torch(tensor, f"torch.{name} of a list")
        return func(*args, **(kwargs or {}))


def record(function: Callable[..., Any], *examples: Tensor) -> Tape:
    """Run `function`, which returns one tensor or a sequence of them, on copies of `examples`."""
    tape = Tape(origins.Origins(record.__code__))
    inputs = [example.detach().clone(memory_format=torch.contiguous_format) for example in examples]
    tape.mark("input", (), inputs)
    with tape.as_current(), _ExitGuard(tape), tape:
        outputs = function(*inputs)
    tape.finish(outputs)
    return tape
