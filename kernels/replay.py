"""Turns many small eager launches into one, with a CUDA graph."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .first_use import without_collection
from .transfers import fetched

# A replay runs the very kernels of the eager call, but cuBLAS may order a sum otherwise.
_ROUNDING = 1e-3


@cache
def _side_stream(device: torch.device) -> Any:
    """The default stream cannot be captured. There is one, since cuBLAS keeps memory for each."""
    return torch.cuda.Stream(device)


class _Latest(threading.local):
    """The last graph of each device. It keeps alive the pool of memory that all of them share."""

    def __init__(self) -> None:
        self.graphs: dict[torch.device, Any] = {}


_latest = _Latest()


class Replayed:
    """`function()`, which on a GPU is captured in the first call and replayed in the others.

    It must read only tensors that stay where they are, write to none of them, and read nothing
    back. Its results hold until the next call. Where it cannot be captured, it runs as written.
    """

    def __init__(self, function: Callable[[], Sequence[Tensor]], device: torch.device) -> None:
        self._function, self._device = function, device
        self._untried = device.type == "cuda"
        self._graph: Any = None
        self._results: Sequence[Tensor] = ()

    def __call__(self) -> Sequence[Tensor]:
        if self._untried:
            self._untried = False
            with torch.cuda.device(self._device):
                self._capture()
            if self._graph is not None:
                return self._results
        if self._graph is None:
            return self._function()
        self._graph.replay()
        return self._results

    def _capture(self) -> None:
        main, side = torch.cuda.current_stream(self._device), _side_stream(self._device)
        graph = torch.cuda.CUDAGraph()
        side.wait_stream(main)
        try:
            # Destroying an old graph would spoil a capture.
            with torch.cuda.stream(side), without_collection():
                # Libraries set themselves up in a first call, which they cannot in a capture.
                expected = self._function()
                # Outside the pool, where no other graph's replay can overwrite them.
                results = [torch.empty_like(tensor) for tensor in expected]
                pool = (
                    _latest.graphs[self._device].pool() if self._device in _latest.graphs else None
                )
                # Other threads, such as a data loader's, may go on using the GPU.
                graph.capture_begin(pool, capture_error_mode="thread_local")
                try:
                    for result, tensor in zip(results, self._function(), strict=True):
                        result.copy_(tensor)
                finally:
                    graph.capture_end()
        except RuntimeError:
            return
        finally:
            main.wait_stream(side)
        _latest.graphs[self._device] = graph
        graph.replay()
        if _agree(results, expected):
            self._graph, self._results = graph, results


def _agree(found: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
    sizes = fetched(
        torch.linalg.vector_norm(tensor)
        for a, b in zip(found, expected, strict=True)
        for tensor in (a - b, b)
    )
    return all(gap <= _ROUNDING * size for gap, size in zip(sizes[::2], sizes[1::2], strict=True))
