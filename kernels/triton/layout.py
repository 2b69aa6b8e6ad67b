"""How trajectories are laid out on threads. It is the same for any number of them."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..graph import ordered
from ..program import Program
from .stages import Subnetwork

WIDEST_ROW = 64
# The trajectories in a tile, which is the fewest that `tl.dot` takes.
TILE = 16
# With so few outputs, a sum for each is cheaper than a padded matrix product.
FEW_OUTPUTS = 4
# Two warps of NVIDIA's, or one of AMD's. Larger blocks leave processors idle at a small K.
_PLAIN_BLOCK = 64
# One warp. Each warp of the block repeats the scalar arithmetic, and all share out the tiles.
_LAYERED_BLOCK = 32
# With fewer entries of a tile to a thread, loads outnumber the arithmetic.
_ENTRIES = 4
# With loops a block has few trajectories, which together fill the 32 bytes that are loaded at once
# in float64. Its other threads take different terms.
_LOOPED_BLOCK, _LOOPED_THREADS = 4, 128
_PROCESSOR_REGISTERS, _MOST_REGISTERS = 2**16, 255


class Layout(NamedTuple):
    """The trajectories and the threads of a block."""

    block: int
    threads: int


def padded(width: int) -> int:
    return max(16, 1 << (width - 1).bit_length())


def layout(program: Program) -> Layout:
    if program.widest_row:
        block = _LOOPED_BLOCK if program.has_loops else _LAYERED_BLOCK
        return Layout(block, TILE * padded(program.widest_row) // _ENTRIES)
    if program.has_loops:
        return Layout(_LOOPED_BLOCK, _LOOPED_THREADS)
    return Layout(_PLAIN_BLOCK, _PLAIN_BLOCK)


def registers(program: Program) -> int:
    """The most that a thread is given. Loops wait for memory, so they need many blocks at once."""
    is_light = program.has_loops and not program.widest_row
    return 16 * program.dtype.itemsize if is_light else _MOST_REGISTERS


def resident_blocks(program: Program) -> int:
    """So many fit one processor's registers at once, however ptxas uses them."""
    return _PROCESSOR_REGISTERS // (registers(program) * layout(program).threads)


def lanes(program: Program) -> int:
    """The terms of a loop that a block takes at a time. A vector has them for each trajectory."""
    if not program.has_loops:
        return 1
    return (_LAYERED_BLOCK if program.widest_row else _LOOPED_THREADS) // _LOOPED_BLOCK


def threads_per_trajectory(program: Program) -> int:
    block, threads = layout(program)
    return threads // block


def takes_whole_block(network: Subnetwork, dtype: torch.dtype) -> bool:
    """Whether a tile holds a block, and not `TILE` trajectories.

    Weights that are used once cost much to load, and a narrow layer has the registers for more.
    """
    narrow = max(row.width for row in ordered(network.rows)) <= TILE
    return narrow and dtype == torch.float32 and not network.reuses_weights
