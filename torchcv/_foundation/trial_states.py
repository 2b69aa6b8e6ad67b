"""States on which to try a function, before its domain and its scales are known."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .seeds import fixed_normals


def generic_states(size: int) -> Tensor:
    """States of many sizes, for when the system's scales are not known yet."""
    normals = fixed_normals(11, size)
    return normals * normals.new_tensor([1, 1, 1, 0.3, 3, 1e-10, 1e-9, 1e-5, 30, 1e3, 1e6])[:, None]


def trial_states(states: Tensor) -> Iterator[Tensor]:
    """Batches like `states`, of which one should lie in the domain of any usual function."""
    near = states[:5]
    yield near
    shares = (1 + near.tanh()) / 2
    yield from (0.1 + 0.8 * shares, (0.1 + 0.8 * shares) / states.shape[1], near * 1e-3)
    # Finely spaced near 1, and then out to any units.
    for power in sorted([*torch.arange(-4, 16, 0.25).tolist(), *range(-60, 64, 4)], key=abs):
        yield from (sign * 2**power * (1 + 0.05 * shares) for sign in (1, -1))
