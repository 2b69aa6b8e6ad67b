"""Counter-based noise: a draw depends on (seed, replica, step, draw) and on nothing else.

Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011) is keyed by the 64-bit seed. Its counter
is a 64-bit block number followed by the 64-bit replica number, and a block gives four words.
A word makes one draw, or with `matched` that draw of four steps in a row, a byte for each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from .elementary import Elementary
from .evaluator import Evaluator
from .graph import Node, node

Word = TypeVar("Word")
WORD_MASK = 2**32 - 1
BYTE_MASK = 2**8 - 1


class Noise(NamedTuple):
    """What one step draws: standard normals, or numbers uniform on (0, 1].

    `matched` draws stand in for normals in a scheme of weak order 2 or less. They take 256
    values, and have a normal's first five moments.
    """

    draws: int = 0
    uniform: bool = False
    matched: bool = False

    @property
    def steps_per_word(self) -> int:
        return 4 if self.matched else 1

    @property
    def turns_per_refill(self) -> int:
        """A turn takes a word for each draw. With few, turns share blocks, so that none is wasted."""
        return 4 // math.gcd(self.draws, 4) if self.draws < 8 else 1

    @property
    def steps_per_refill(self) -> int:
        return self.steps_per_word * self.turns_per_refill

    @property
    def blocks_per_refill(self) -> int:
        return math.ceil(self.draws * self.turns_per_refill / 4)

    def formulas(self, dtype: torch.dtype) -> list[Node]:
        """The draws in terms of `draw` nodes: four from a block, or one from a byte."""
        if not self.draws:
            return []
        return [matched_draw()] if self.matched else block_draws(self.uniform, dtype)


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


@cache
def matched_draw() -> Node:
    """v(a + bv⁸) of the centred byte v. It is odd, and a and b fix the even moments.

    The high power makes it close to the normal's quantile function.
    """
    v = np.arange(BYTE_MASK + 1) / BYTE_MASK * 2 - 1

    def moment(order: int) -> Polynomial:
        """Of v(1 + rv⁸), as a polynomial in r."""
        terms = range(order + 1)
        return Polynomial([math.comb(order, k) * np.mean(v ** (order + 8 * k)) for k in terms])

    roots = map(complex, (moment(4) - 3 * moment(2) ** 2).roots().tolist())
    ratio = max(root.real for root in roots if not root.imag)
    # Rounded, so that the stream does not depend on the last bits of a library's roots.
    a, b = (round(float(c / math.sqrt(moment(2)(ratio))), 13) for c in (1, ratio))
    centred, unit = node("draw", detail=0) - BYTE_MASK / 2, 2 / BYTE_MASK
    power = centred
    for _ in range(3):
        power = power * power
    return centred * (power * (b * unit**9) + a * unit)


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
    words = torch_words(counter, seed)
    if noise.matched:
        turns = words.view(len(replicas), (last + 1 - first) * noise.turns_per_refill, 1, -1)
        shifts = 8 * torch.arange(noise.steps_per_word, device=replicas.device)[:, None]
        draws = Evaluator([matched_draw()]).entrywise(((turns >> shifts) & BYTE_MASK).to(dtype))[0]
    else:
        draws = draws_from_words(words, noise.uniform, dtype)
    draws = draws.view(len(replicas), (last + 1 - first) * shared, -1).transpose(0, 1)
    return draws[steps.start % shared :][: len(steps), :, : noise.draws]
