"""The reference back end: the functions run as they are written."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .noise import Noise, torch_noise
from .program import Launch

Update = Callable[..., Sequence[Tensor]]
# Noise is made for several steps at once, since Philox is a hundred small operations.
_DRAWS_AT_ONCE = 2**17
_as_written = ContextVar("as_written", default=False)
runs_as_written = _as_written.get
_traces: ContextVar[weakref.WeakKeyDictionary[Any, Any]] = ContextVar("traces")


@contextlib.contextmanager
def as_written() -> Iterator[None]:
    """No function is given a kernel of its own meanwhile, however large it is."""
    token = _as_written.set(True)
    try:
        yield
    finally:
        _as_written.reset(token)


@contextlib.contextmanager
def _keeping_traces() -> Iterator[None]:
    token = _traces.set(weakref.WeakKeyDictionary())
    try:
        yield
    finally:
        _traces.reset(token)


def traces_of(function: Callable[..., Any], use: Hashable) -> dict[Any, Any]:
    """A place for them, which lasts for one launch: as in a kernel, nothing changes meanwhile."""
    try:
        return _traces.get().setdefault(function, {}).setdefault(use, {})
    except (LookupError, TypeError):
        return {}


class TorchKernel:
    source = "# the functions run as written"

    def __init__(
        self, advance: Update | None, observe: Update | None, widths: Sequence[int], noise: Noise
    ) -> None:
        self._advance, self._observe, self._widths, self._noise = advance, observe, widths, noise

    @property
    def stepping(self) -> TorchKernel:
        """The same steps, without reads."""
        return TorchKernel(self._advance, None, self._widths, self._noise)

    def _draws(self, launch: Launch) -> Iterator[Tensor]:
        carry = launch.carry
        replicas = torch.arange(carry.shape[1], device=carry.device) + launch.replica
        end = launch.step + len(launch.record) * launch.reads * launch.stride
        batch = max(1, _DRAWS_AT_ONCE // max(1, len(replicas) * self._noise.draws))
        for first in range(launch.step, end, batch):
            steps = range(first, min(first + batch, end))
            yield from torch_noise(self._noise, launch.seed, replicas, steps, carry.dtype)

    @torch.no_grad()
    @as_written()
    @_keeping_traces()
    def __call__(self, launch: Launch, captured: Sequence[Tensor] = ()) -> None:
        parts: Sequence[Tensor] = launch.carry.T.split(list(self._widths), 1)
        draws = self._draws(launch)
        for snapshot in launch.record:
            for _ in range(launch.reads):
                for _ in range(launch.stride):
                    parts = self._advance(*parts, next(draws)) if self._advance else parts
                parts = self._observe(*parts) if self._observe else parts
            if len(snapshot):
                snapshot.copy_(torch.cat(list(parts), 1).T[: len(snapshot)])
        launch.carry.copy_(torch.cat(list(parts), 1).T)
