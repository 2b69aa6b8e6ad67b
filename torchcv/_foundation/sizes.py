"""Sizes that suit the hardware."""

import torch

# A piece of work with so many numbers stays in a CPU's cache.
CACHED_NUMBERS = 2**18


def numbers_at_once(device: torch.device) -> int:
    """How many one tensor of a piece of work may hold."""
    return 2**22 if device.type == "cpu" else 2**27


def transform_size(least: int) -> int:
    """The next length at which an FFT is fast."""
    from scipy.fft import next_fast_len

    return next_fast_len(least, real=True)
