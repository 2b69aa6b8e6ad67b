"""The check of a GPU kernel against torch before its first use.

The reference runs on the host, so the device sees a handful of launches and one wait.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .evaluator import Evaluator
from .graph import Node
from .program import Kernel, Launch, Program
from .torch_kernel import TorchKernel, Update
from .transfers import fetched

# More than one block, and a last one that is not full.
_TRAJECTORIES = 83
# Each loop of a launch turns twice, whatever the launch at hand asks for.
_TURNS = 2
# Both words of the key are used, the counter's low words overflow, and a refill is begun midway.
_SEED, _REPLICA, _STEP = 0x1234_5678_9ABC_DEF1, 2**32 - 40, 2**34 - 3
# Stands in for a start that is missing or not finite, from which any kernel would pass.
_ORDINARY = 0.75
# The share of trajectories that must agree. A rare one takes the other side of a `where`.
_MOST = 0.9
# In units of ε: the largest nudge, and the error allowed however little a nudge shows.
_NUDGE, _ROUNDING = 8, 1000
# How many times the effect of a nudge the error may be.
_MARGIN = 30


def check(
    kernel: Kernel,
    program: Program,
    launch: Launch,
    captured: Sequence[Tensor],
    widths: Sequence[int],
) -> str | None:
    """What is wrong with the steps, noise, reads or record of `kernel`, or None.

    Only the starts are taken from `launch`, which is left as it is.
    """
    start = _starts(launch.carry)
    record = start.new_zeros((_TURNS, program.recorded, _TRAJECTORIES))
    trial = Launch(start.clone(), record, _SEED, _REPLICA, _STEP, _TURNS, _TURNS)
    try:
        kernel(trial, captured)
        start, carry, record, *captured = fetched([start, trial.carry, record, *captured])
    except Exception as error:  # Triton and the drivers below it raise many unrelated types.
        return f"Triton could not compile or launch it ({type(error).__name__}: {error})"
    expected, nudged = _reference(program, trial._replace(carry=start), captured)
    allowed = _allowed_error(expected, nudged, widths)
    if start.dtype != torch.float64 and (_gap(carry, expected[-1]) > allowed[-1]).any():
        # No nudge shows the rounding of a saturated neuron, which large weights may amplify.
        finer = trial._replace(carry=start.double()), [each.double() for each in captured]
        allowed = allowed + _MARGIN * _gap(_reference(program, *finer)[0], expected)
    for what, found, place in (
        ("after a few steps", carry, (-1, slice(None))),
        ("in what it recorded", record, (slice(None), slice(program.recorded))),
    ):
        if found.numel() and (_gap(found, expected[place]) > allowed[place]).any():
            return f"its Triton kernel disagreed with torch {what}"
    return None


def _starts(carry: Tensor) -> Tensor:
    if not carry.shape[1]:
        return carry.new_full((len(carry), _TRAJECTORIES), _ORDINARY)
    few = carry[:, :_TRAJECTORIES]
    enough = few.repeat(1, -(-_TRAJECTORIES // few.shape[1]))[:, :_TRAJECTORIES]
    return enough.nan_to_num(_ORDINARY, _ORDINARY, _ORDINARY).contiguous()


def _reference(program: Program, trial: Launch, captured: Sequence[Tensor]) -> Sequence[Tensor]:
    """The whole carry at each snapshot, and the same with starts and noise nudged.

    The nudge shows how much rounding is amplified, as by finite differences.
    """
    start = trial.carry
    steps = torch.linspace(-_NUDGE, _NUDGE, _TRAJECTORIES, dtype=start.dtype, device="cpu")
    nudge = 1 + steps * torch.finfo(start.dtype).eps

    def update(roots: Sequence[Node], tensors: Sequence[Tensor]) -> Update | None:
        evaluate = Evaluator(roots)

        def both(plain: Tensor, nudged: Tensor, *draws: Tensor) -> Sequence[Tensor]:
            sides = [plain, *draws], [nudged, *(each * nudge[:, None] for each in draws)]
            return evaluate(torch.cat([torch.cat(side, 1) for side in sides]), tensors).chunk(2)

        return both if roots else None

    advance = update(program.advance, captured[: program.advance_slots])
    observe = update(program.observe, captured[program.advance_slots :])
    record = start.new_empty((_TURNS, 2 * program.rows, _TRAJECTORIES))
    pair = trial._replace(carry=torch.cat([start, start * nudge]), record=record)
    TorchKernel(advance, observe, [program.rows] * 2, program.noise)(pair)
    return record.chunk(2, 1)


def _allowed_error(expected: Tensor, nudged: Tensor, widths: Sequence[int]) -> Tensor:
    """For each snapshot and row. A row is rounded on the scale of its part, as in Kahan's sums."""
    parts = _finite(expected).abs().split([width for width in widths if width], 1)
    sizes = [
        part.amax(1, keepdim=True).quantile(_MOST, -1).expand(part.shape[:2]) for part in parts
    ]
    rounding = _ROUNDING * torch.finfo(expected.dtype).eps * torch.cat(sizes, 1)
    return _MARGIN * _gap(nudged, expected) + rounding


def _gap(found: Tensor, expected: Tensor) -> Tensor:
    return (_finite(found) - _finite(expected)).abs().quantile(_MOST, -1)


def _finite(values: Tensor) -> Tensor:
    return values.double().nan_to_num(0, 0, 0)
