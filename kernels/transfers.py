"""Moves tensors between the host and a GPU, with as few waits for the GPU as possible.

Every copy to the host is such a wait, so tensors travel together. Checks and surveys run the
user's functions on the host hundreds of times, so a call keeps its copies of what they capture.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

_kept = threading.local()
_TO_COPY = torch.ops.aten._to_copy.default


def sent(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to(device, dtype)`, which from the host does not wait for what the GPU has queued."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device, dtype)
    # CUDA has read pageable memory when it returns, but pinned memory only later.
    with torch._C._DisableTorchDispatch():
        pageable = not tensor.is_pinned()
    return tensor.to(device, dtype, non_blocking=pageable)


def sent_like(values: Any, like: Tensor) -> Tensor:
    """A tensor or numbers, with the dtype and the device of `like`."""
    if not isinstance(values, Tensor):
        values = torch.tensor(values, dtype=like.dtype, device="cpu")
    return sent(values, like.device, like.dtype)


def all_sent_like(tensors: Iterable[Tensor], like: Tensor) -> list[Tensor]:
    """`sent_like` of each, without gradients. Those that lie on its GPU are cast in one launch."""
    found = [tensor.detach() for tensor in tensors]
    places = [
        i
        for i, t in enumerate(found)
        if t.is_cuda and t.device == like.device and t.dtype != like.dtype
    ]
    if len(places) > 1:
        casts = [like.new_empty(found[place].shape) for place in places]
        torch._foreach_copy_(casts, [found[place] for place in places])
        for place, cast in zip(places, casts, strict=True):
            found[place] = cast
    return [sent_like(tensor, like) for tensor in found]


def fetched(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Their values on the host, without gradients, from one copy for each device."""
    # Neither a tape nor the user's modes are to see this.
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        found = [tensor.detach() for tensor in tensors]
        for device in {tensor.device for tensor in found if not tensor.is_cpu}:
            places = [place for place, tensor in enumerate(found) if tensor.device == device]
            # With the widest entries first, each tensor stays aligned.
            places.sort(key=lambda place: -found[place].element_size())
            parts = [as_bytes(found[place]) for place in places]
            packed = (torch.cat(parts) if len(parts) > 1 else parts[0]).cpu()
            for place, part in zip(places, packed.split(list(map(len, parts))), strict=True):
                found[place] = part.view(found[place].dtype).view(found[place].shape)
    return found


def as_bytes(tensor: Tensor) -> Tensor:
    dense = tensor.resolve_conj().resolve_neg().contiguous()
    return dense.as_strided((dense.numel(),), (1,)).view(torch.uint8)


@contextlib.contextmanager
def keeping_copies() -> Iterator[None]:
    """For one public call. Between calls a tensor may change unseen, as through `.data`."""
    outer = getattr(_kept, "copies", None)
    _kept.copies = WeakIdKeyDictionary() if outer is None else outer
    try:
        yield
    finally:
        _kept.copies = outer


def _stamp(tensor: Tensor) -> tuple[int, int]:
    # To a tape, asking for the address would be a way out of torch.
    with torch._C.DisableTorchFunction():
        return tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version


def kept_copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Like `fetched`, but copies only what this call has not copied yet. Do not write to them."""
    if not any(tensor.is_cuda for tensor in tensors):
        return list(tensors)
    copies = getattr(_kept, "copies", None)
    copies = WeakIdKeyDictionary() if copies is None else copies
    new = [t for t in tensors if t.is_cuda and (t not in copies or copies[t][0] != _stamp(t))]
    for tensor, copy in zip(new, fetched(new), strict=True):
        copies[tensor] = _stamp(tensor), copy
    return [copies[tensor][1] if tensor.is_cuda else tensor for tensor in tensors]


def run_on_kept_copy(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run an ATen operation. If it copies from a GPU to the host, the kept copy stands in."""
    # Under vmap, a Python number may come in the place of a tensor.
    copying = op is _TO_COPY and isinstance(args[0], Tensor) and args[0].is_cuda
    if copying and kwargs.get("device") == torch.device("cpu") and args[0].layout == torch.strided:
        args = kept_copies(args)
    return op(*args, **kwargs)


class UsingKeptCopies(TorchDispatchMode):
    """It lies below autograd, so gradients still reach the tensors on the GPU."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return run_on_kept_copy(op, args, kwargs or {})
