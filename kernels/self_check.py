"""The check of a GPU kernel against the torch back end before its first use."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .program import Kernel, Launch

_TRAJECTORIES, _READS = 64, 3


def check_against(
    reference: Kernel,
    kernel: Kernel,
    launch: Launch,
    captured: Sequence[Tensor],
    widths: Sequence[int],
) -> str | None:
    """What is wrong with `kernel` over a few steps of this launch, or None."""
    few = launch.carry[:, :_TRAJECTORIES]
    eps = torch.finfo(few.dtype).eps

    def after(runner: Kernel, start: Tensor) -> Tensor:
        carry = start.clone(memory_format=torch.contiguous_format)
        record = carry.new_empty((1, launch.record.shape[1], carry.shape[1]))
        short = launch._replace(
            carry=carry, record=record, stride=min(launch.stride, 1), reads=_READS
        )
        runner(short, captured)
        return carry[:, :_TRAJECTORIES].nan_to_num(0, 0, 0)

    try:
        # All trajectories, since their number chooses the block size and so the binary.
        found = after(kernel, launch.carry)
    except Exception as error:  # Triton and the drivers below it raise many unrelated types.
        return f"Triton could not compile or launch it ({type(error).__name__}: {error})"
    expected = after(reference, few)
    # How much rounding is amplified, as by finite differences, shows when the start is nudged.
    noise = (after(reference, few * (1 + 8 * eps)) - expected).abs().quantile(0.9, 1)
    sizes = [
        part.abs().max().expand(len(part)) for part in expected.split(list(widths)) if len(part)
    ]
    # The median forgives a rare trajectory that took the other side of a `where`.
    error_by_row = (found - expected).abs().median(1).values
    if (error_by_row > 30 * noise + 1000 * eps * torch.cat(sizes)).any():
        return "its Triton kernel disagreed with the torch back end on the first steps"
    return None
