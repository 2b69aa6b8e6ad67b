"""Sizes that suit the hardware."""

import torch

# A piece of work with so many numbers stays in a CPU's cache.
CACHED_NUMBERS = 2**18


def numbers_at_once(device: torch.device) -> int:
    """How many one tensor of a piece of work may hold."""
    return 2**22 if device.type == "cpu" else 2**27


def transform_size(least: int) -> int:
    """The next length at which an FFT is fast."""
    powers = range(least.bit_length())
    odd = (3**i * 5**j for i in powers for j in powers)
    return min(factor << ((least - 1) // factor).bit_length() for factor in odd)
