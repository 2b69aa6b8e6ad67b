"""Seeds: one stream for each use of random numbers."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


def stream(seed: int, *labels: object) -> int:
    """A seed of its own for each use, so that training, pilots and results share no draw."""
    return int.from_bytes(hashlib.sha256(repr((seed, *labels)).encode()).digest()[:8], "little")


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators of torch and NumPy, for code that can use no other."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        np.random.seed([seed & 0xFFFFFFFF, seed >> 32])
        try:
            yield
        finally:
            np.random.set_state(numpy_state)


def host_generator(seed: int = 0) -> torch.Generator:
    """On the host. Searches and checks use the seed 0, so that they find the same at every call."""
    return torch.Generator().manual_seed(seed)


def fixed_normals(*shape: int) -> Tensor:
    """The same at every call."""
    return torch.randn(shape, dtype=torch.float64, generator=host_generator())
