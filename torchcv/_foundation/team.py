"""The processes that share one call. Without `distributed=True` there is only this one."""

from __future__ import annotations

import atexit
import contextlib
import datetime
import importlib
import os
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .clock import OutOfTime

T = TypeVar("T")
_PATIENCE = datetime.timedelta(days=365)
_groups: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _make_default_group(device: torch.device) -> None:
    # torch.optim imports this too. Done later, its default arguments would keep the group alive,
    # and gloo's threads, outliving the interpreter, would sometimes abort a finished process.
    importlib.import_module("torch.distributed.nn")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo")
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def _own_group() -> Any:
    """On the host, whatever the default group is: NCCL would end a process that waits ten minutes
    for the leader's training, and refuses two ranks on one GPU. A rank that dies is still noticed."""
    world = dist.group.WORLD
    if world not in _groups:
        _groups[world] = dist.new_group(backend="gloo", timeout=_PATIENCE)
    return _groups[world]


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1

    @classmethod
    def joined(cls, distributed: bool, device: torch.device) -> Team:
        if not distributed or not dist.is_available():
            return cls(device)
        if not dist.is_initialized() and "WORLD_SIZE" in os.environ:
            _make_default_group(device)
        return (
            cls(device, dist.get_rank(), dist.get_world_size())
            if dist.is_initialized()
            else cls(device)
        )

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, whole: range) -> range:
        """This process's part of `whole`."""
        return whole[
            len(whole) * self.rank // self.size : len(whole) * (self.rank + 1) // self.size
        ]

    def _meet(self, late: OutOfTime | None = None) -> None:
        """Comes before every exchange, so that none waits for a process that ran out of time."""
        if self.size == 1:
            return
        count = torch.full((), late is not None, dtype=torch.int64, device="cpu")
        dist.all_reduce(count, group=_own_group())
        if count:
            activities = [None] * self.size
            dist.all_gather_object(activities, late and late.activity, _own_group())
            raise OutOfTime(next(filter(None, activities), ""), shared=True) from None

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If one process runs out of time in this block, all do."""
        try:
            yield
        except OutOfTime as late:
            if not late.shared:
                self._meet(late)
            raise
        self._meet()

    def total(self, part: Tensor) -> Tensor:
        if self.size == 1:
            return part
        self._meet()
        total = part.to("cpu", copy=True).contiguous()
        dist.all_reduce(total, group=_own_group())
        return total.to(part.device)

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            self._meet()
            dist.all_gather_object(values, value, _own_group())
        return values

    def broadcast(self, value: T) -> T:
        """The leader's `value`, for whatever may differ between processes, such as a clock."""
        if self.size == 1:
            return value
        self._meet()
        box = [value]
        dist.broadcast_object_list(box, 0, _own_group())
        return box[0]

    def copy_weights(self, module: torch.nn.Module) -> None:
        """Give every process the leader's parameters and buffers."""
        if self.size > 1:
            state = {name: tensor.cpu() for name, tensor in module.state_dict().items()}
            module.load_state_dict(self.broadcast(state))
