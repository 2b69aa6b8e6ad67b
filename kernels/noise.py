"""Counter-based noise: a draw depends on (seed, replica, step, draw) and on nothing else.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011) is keyed by the 64-bit seed. Its counter
is a 64-bit block number followed by the 64-bit replica number, and a block gives four draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .elementary import Elementary
from .evaluator import Evaluator
from .graph import Node, node

Word = TypeVar("Word")
WORD_MASK = 2**32 - 1


class Noise(NamedTuple):
    """What one step draws: standard normals, or numbers uniform on (0, 1]."""

    draws: int = 0
    uniform: bool = False

    @property
    def steps_per_refill(self) -> int:
        """A step with few draws shares blocks with the next ones, so that no draw is wasted."""
        return 4 // math.gcd(self.draws, 4) if self.draws < 8 else 1

    @property
    def blocks_per_refill(self) -> int:
        return math.ceil(self.draws * self.steps_per_refill / 4)


def round_keys(key: Sequence[Word], add: Callable[[Word, int], Word]) -> list[tuple[Word, Word]]:
    return [
        (add(key[0], turn * 0x9E3779B9 & WORD_MASK), add(key[1], turn * 0xBB67AE85 & WORD_MASK))
        for turn in range(10)
    ]


def philox(
    counter: Sequence[Word],
    keys: Sequence[tuple[Word, Word]],
    multiply: Callable[[Word, int], tuple[Word, Word]],
    xor: Callable[[Word, Word], Word],
) -> tuple[Word, Word, Word, Word]:
    """The ten rounds, in any back end's words. `multiply` returns the high and the low half."""
    a, b, c, d = counter
    for first, second in keys:
        high_a, low_a = multiply(a, 0xD2511F53)
        high_c, low_c = multiply(c, 0xCD9E8D57)
        a, b, c, d = xor(xor(b, first), high_c), low_c, xor(xor(d, second), high_a), low_a
    return a, b, c, d


@cache
def block_draws(uniform: bool, dtype: torch.dtype) -> list[Node]:
    """Four draws from four `draw` nodes, each the top 31 bits of a word as a number."""

    def spread(word: int, low: float = 0, length: float = 1) -> Node:
        return node("draw", detail=word) * (length * 2.0**-31) + (low + length * 2.0**-32)

    if uniform:
        return [spread(word) for word in range(4)]
    elementary, normals = Elementary(dtype), []
    for word in (0, 2):
        # Box–Muller through the half angle, which needs no range reduction.
        radius = node("sqrt", -2 * node("log_of_normal", spread(word)))
        half = spread(word + 1, -math.pi / 2, math.pi)
        sine, cosine = elementary.small_sin(half), elementary.small_cos(half)
        doubled = (radius + radius) * sine
        normals += [radius - doubled * sine, doubled * cosine]
    return normals


def torch_words(counter: Sequence[Tensor], seed: int) -> Tensor:
    def multiply(word: Tensor, factor: int) -> tuple[Tensor, Tensor]:
        product = word * factor
        return (product >> 32) & WORD_MASK, product & WORD_MASK

    key = [counter[0].new_full((), half) for half in (seed & WORD_MASK, seed >> 32)]
    keys = round_keys(key, lambda word, increment: (word + increment) & WORD_MASK)
    return torch.stack(philox(counter, keys, multiply, torch.bitwise_xor), -1)


def draws_from_words(words: Tensor, uniform: bool, dtype: torch.dtype) -> Tensor:
    return Evaluator(block_draws(uniform, dtype))((words >> 1).to(dtype).reshape(-1, 4))


def torch_noise(
    noise: Noise, seed: int, replicas: Tensor, steps: range, dtype: torch.dtype
) -> Tensor:
    """The draws of these replicas at these steps, of shape (steps, replicas, draws)."""
    if not noise.draws:
        return replicas.new_empty((len(steps), len(replicas), 0), dtype=dtype)
    shared, blocks = noise.steps_per_refill, noise.blocks_per_refill
    first, last = steps.start // shared, (steps.stop - 1) // shared
    block = torch.arange((last + 1 - first) * blocks, device=replicas.device) + first * blocks
    replica = replicas[:, None]
    counter = [(number >> shift) & WORD_MASK for number in (block, replica) for shift in (0, 32)]
    draws = draws_from_words(torch_words(counter, seed), noise.uniform, dtype)
    draws = draws.view(len(replicas), (last + 1 - first) * shared, -1).transpose(0, 1)
    return draws[steps.start % shared :][: len(steps), :, : noise.draws]
