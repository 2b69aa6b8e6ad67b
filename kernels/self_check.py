"""The check of a GPU kernel before its first use. Every trajectory of a full card is judged.

The first few are compared with torch, which runs on the host. A second launch then repeats the
others, each in the place of one that has passed, and must give the same numbers. So a fault of any
lane, tile or block shows, and the device sees two launches and one wait.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .evaluator import Evaluator
from .graph import Node, ordered
from .pricing import fused_timing
from .program import Kernel, Launch, Program
from .torch_kernel import TorchKernel, Update
from .transfers import fetched

# Torch repeats up to so many, and fewer if one of its tensors would hold more than so many numbers.
_MOST_REPEATED, _LEAST_REPEATED, _NUMBERS = 83, 3, 2**21
# Each loop of a launch turns twice, whatever the launch at hand asks for.
_TURNS = 2
# Both words of the key are used, the counter's low words overflow, and a refill is begun midway.
_SEED, _REPLICA, _STEP = 0x1234_5678_9ABC_DEF1, 2**32 - 2, 2**34 - 3
# Stands in for a start that is missing or not finite, from which any kernel would pass.
_ORDINARY = 0.75
# Each trajectory is repeated so many times with random rounding, which also moves the noise by up
# to so many ε.
_TWINS, _NOISE_ERROR = 4, 8
_ARITHMETIC = frozenset({"add", "sub", "mul", "div"})
_SUMS = frozenset({"dense", "product", "scatter"})
_FUNCTIONS = frozenset("sqrt exp expm1 log log1p sin cos tanh erf atan sigmoid pow".split())
# An error may be so many ε of the numbers in its part, plus so many times the twins' distance.
_ROUNDING, _MARGIN = 8, 10
_SYMPTOMS = ("after a few steps", "in what it recorded")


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
    terms = max([1, *(n.count for n in ordered(program.advance + program.observe))])
    # An odd number, so that no block is full at the end and no lane keeps its trajectory.
    few = max(_LEAST_REPEATED, min(_MOST_REPEATED, _NUMBERS // terms // (1 + _TWINS))) | 1
    count = fused_timing(program, launch.carry.device).lanes + _MOST_REPEATED
    start = _starts(launch.carry, count + few)

    def trial(first: int) -> Launch:
        carry = start[:, first : first + count].clone(memory_format=torch.contiguous_format)
        record = carry.new_zeros((_TURNS, program.recorded, carry.shape[1]))
        return Launch(carry, record, _SEED, _REPLICA + first, _STEP, _TURNS, _TURNS)

    whole, shifted = trial(0), trial(few)
    try:
        for each in (whole, shifted):
            kernel(each, captured)
        heads = [each[..., :few] for each in (start, whole.carry, whole.record)]
        found = fetched([*_differences(whole, shifted, few), *heads, *captured])
    except Exception as error:  # Triton and the drivers below it raise many unrelated types.
        return f"Triton could not compile or launch it ({type(error).__name__}: {error})"
    differences, start, results, captured = found[:2], found[2], found[3:5], found[5:]
    expected, allowed = _expectation(program, whole._replace(carry=start), captured, widths)
    places: list[tuple[int | slice, slice]]
    places = [(-1, slice(None)), (slice(None), slice(program.recorded))]
    for symptom, result, place in zip(_SYMPTOMS, results, places, strict=True):
        agrees = (result.double() - expected[place]).abs() <= allowed[place]
        if not (agrees | ~allowed[place].isfinite()).all():
            return f"its Triton kernel disagreed with torch {symptom}"
    usual = allowed.nanmedian(-1).values.nan_to_num(0, 0)
    for symptom, difference, place in zip(_SYMPTOMS, differences, places, strict=True):
        if not (difference <= usual[place]).all():
            return f"its Triton kernel disagreed with itself {symptom}, elsewhere on the card"
    return None


def _starts(carry: Tensor, count: int) -> Tensor:
    if not carry.shape[1]:
        return carry.new_full((len(carry), count), _ORDINARY)
    few = carry[:, :count]
    enough = few.repeat(1, -(-count // few.shape[1]))[:, :count]
    return enough.nan_to_num(_ORDINARY, _ORDINARY, _ORDINARY)


def _differences(whole: Launch, shifted: Launch, shift: int) -> list[Tensor]:
    """The largest in each row of the carry and of the record, but where both have blown up."""
    ours, theirs = (torch.cat([x.carry, x.record.flatten(0, 1)]) for x in (whole, shifted))
    ours, theirs = ours[:, shift:], theirs[:, :-shift]
    lost = (ours * 0).sum(0).isnan() & (theirs * 0).sum(0).isnan()
    largest = (ours - theirs).abs().masked_fill(lost, 0).amax(1)
    carry, record = largest.tensor_split([len(whole.carry)])
    return [carry, record.view(whole.record.shape[:2])]


class _RandomRounding:
    """Monte Carlo arithmetic, for all but the first `exact` trajectories.

    It shows how far another order of operations, or another library of functions, can move a
    result, as in finite differences or behind a saturated neuron.
    """

    def __init__(self, exact: int) -> None:
        self._exact, self._generator = exact, torch.Generator().manual_seed(0)

    def moved(self, value: Tensor, epsilons: float) -> Tensor:
        error = value.new_empty(value.shape).uniform_(-1, 1, generator=self._generator)
        error[..., : self._exact, :] = 0
        return value * (1 + error * (epsilons * torch.finfo(value.dtype).eps))

    def __call__(self, current: Node, value: Tensor) -> Tensor:
        if current.op in _FUNCTIONS:
            return self.moved(value, 2)
        if current.op in _SUMS:
            terms = sum(max(1, arg.count, arg.width) for arg in current.args)
            epsilons = (terms / max(1, current.count if current.op == "scatter" else 1)) ** 0.5
        elif current.op in _ARITHMETIC:
            epsilons = 1
        else:
            return value
        # A whole number is exact, and may be an index.
        return torch.where(value == value.round(), value, self.moved(value, max(1, epsilons)))


def _reference(program: Program, trial: Launch, captured: Sequence[Tensor]) -> Tensor:
    """The whole carry at each snapshot, (1 + twins, snapshots, rows, K)."""
    start, rows, copies = trial.carry, program.rows, 1 + _TWINS
    rounding = _RandomRounding(start.shape[1])

    def update(roots: Sequence[Node], tensors: Sequence[Tensor]) -> Update | None:
        evaluate = Evaluator(roots, rounding)

        def every(*parts: Tensor) -> Sequence[Tensor]:
            draws = (rounding.moved(z.repeat(copies, 1), _NOISE_ERROR) for z in parts[copies:])
            inputs = torch.cat([torch.cat(parts[:copies]), *draws], 1)
            return evaluate(inputs, tensors).chunk(copies)

        return every if roots else None

    advance = update(program.advance, captured[: program.advance_slots])
    observe = update(program.observe, captured[program.advance_slots :])
    record = start.new_empty((_TURNS, copies * rows, start.shape[1]))
    repeated = trial._replace(carry=start.repeat(copies, 1), record=record)
    TorchKernel(advance, observe, [rows] * copies, program.noise)(repeated)
    return record.unflatten(1, (copies, rows)).transpose(0, 1).double()


def _expectation(
    program: Program, trial: Launch, captured: Sequence[Tensor], widths: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Torch's carry at each snapshot and the error allowed, which is not finite where it is lost.

    Twins share their start, so only the rounding of the increments is allowed for.
    """
    runs = _reference(program, trial, captured)
    expected, effect = runs[0], (runs[1:] - runs[0]).abs().amax(0)
    # A row is rounded on the scale of its part, as in Kahan's sums.
    parts = expected.abs().split([width for width in widths if width], 1)
    sizes = torch.cat([part.amax(1, keepdim=True).expand_as(part) for part in parts], 1)
    own = _ROUNDING * torch.finfo(trial.carry.dtype).eps * sizes + _MARGIN * effect
    usual = own.nanquantile(0.5, -1, keepdim=True, interpolation="higher")
    # A trajectory that parts from its twins in one number may do so in any.
    parting = (effect / usual).nan_to_num(0, 0).amax((0, 1)).clamp_min(1)
    return expected, (own + usual) * parting
