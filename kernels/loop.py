"""A time loop over K trajectories, on whichever back end can run it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import torch
from torch import Tensor

from . import first_use, launch_queue
from .graph import CannotFuse
from .heartbeat import beat, phase
from .noise import Noise
from .pricing import Timing, eager_timing, fused_timing
from .program import Kernel, Launch, Program
from .torch_kernel import TorchKernel, Update, as_written
from .tracing import trace
from .transfers import all_sent_like, kept_copies
from .triton import TritonKernel

BACKENDS = ("auto", "triton", "llvm", "torch")
# Without loops every row is a variable of the kernel.
_MOST_UNROLLED_ROWS, _MOST_ROWS = 2048, 2**16
# Short enough for Ctrl-C and progress bars to get their turn.
_LAUNCH_SECONDS = 0.1
# A longer read is split, at the price of a second kernel. A display's watchdog allows 2 s.
_LONGEST_LAUNCH = 0.5
# Each launch makes its neighbour lists anew.
_LEAST_LOOPED_STEPS = 32


@lru_cache(maxsize=128)
def _compiled(program: Program, backend: str) -> Kernel:
    if backend == "llvm":
        from .llvm import LlvmKernel

        return LlvmKernel(program)
    return TritonKernel(program)


class Loop:
    """Fuses `advance(*parts, draws)` and `observe(*parts)`, each of which returns the new parts.

    The parts are tensors of shape (K, width) that together are the carry. The first `recorded`
    of them are copied out at every snapshot. `like` gives the dtype and the device. Captured
    tensors are read anew at each launch. Anything else is as it was when the Loop was made, also
    what the functions compute from captured tensors alone, such as `weight.exp()`.
    """

    def __init__(
        self,
        widths: Sequence[int],
        like: Tensor,
        *,
        advance: Update | None = None,
        observe: Update | None = None,
        noise: Noise = Noise(),
        recorded: int = 0,
        backend: str = "auto",
    ) -> None:
        self.widths, self.like = list(widths), like
        # Why the loop runs on the torch back end, if that is not what was asked for.
        self.obstacle: str | None = None
        self._recorded = sum(widths[:recorded])
        self._reference = TorchKernel(advance, observe, self.widths, noise)
        self._kernel: Kernel = self._reference
        self._captured: list[Tensor] = []
        self._timings: dict[torch.device, Timing] = {}
        self.program: Program | None = None
        if backend == "auto":
            backend = {"cpu": "llvm", "cuda": "triton"}.get(like.device.type, "torch")
        self.backend = backend
        if backend != "torch":
            try:
                with first_use.compiling(), torch.no_grad():
                    if self._on_gpu and (cause := first_use.triton_obstacle(like.device)):
                        raise CannotFuse(cause)
                    with phase("tracing"):
                        self.program = self._trace(advance, observe, noise)
                    with phase("compiling"):
                        self._kernel = _compiled(self.program, backend)
            except CannotFuse as error:
                self._fall_back(str(error))

    @property
    def source(self) -> str:
        return self._kernel.source

    @property
    def captures_parameters(self) -> bool:
        """Whether autograd could follow a tensor that the functions capture."""
        return any(tensor.requires_grad for tensor in self._captured)

    def _fall_back(self, cause: str) -> None:
        self.obstacle, self.backend, self.program = cause, "torch", None
        self._kernel, self._captured = self._reference, []

    def _trace(self, advance: Update | None, observe: Update | None, noise: Noise) -> Program:
        shapes = [(1, width) for width in self.widths]
        roots, slots = [], []
        for function, extra in ((advance, [(1, noise.draws)]), (observe, [])):
            self._require_few_rows(_MOST_ROWS)
            graph, captured = trace(function, shapes + extra, self.like) if function else (None, [])
            if graph:
                assert graph.shapes[: len(shapes)] == shapes, (
                    "an update must keep the parts' shapes"
                )
                # Without `advance`, `observe` may add parts for its results.
                self.widths[:] = [shape[1] for shape in graph.shapes]
            roots.append(tuple(graph.roots) if graph else ())
            self._captured += captured
            slots.append(len(self._captured))
        program = Program(
            sum(self.widths), self._recorded, noise, self.like.dtype, roots[0], roots[1], *slots
        )
        self._require_few_rows(_MOST_ROWS if program.has_loops else _MOST_UNROLLED_ROWS)
        return program

    def _require_few_rows(self, most: int) -> None:
        if (rows := sum(self.widths)) > most:
            raise CannotFuse(f"a trajectory carries {rows} numbers, more than {most}")

    def carry(self, parts: Sequence[Tensor] | dict[int, Tensor]) -> Tensor:
        """A carry with these first parts, or these parts by position, and zero in the rest."""
        given = parts if isinstance(parts, dict) else dict(enumerate(parts))
        carry = self.like.new_zeros((sum(self.widths), len(next(iter(given.values())))))
        targets = self.parts(carry)
        for position, part in given.items():
            targets[position].copy_(part)
        return carry

    def parts(self, carry: Tensor) -> list[Tensor]:
        """Views of shape (..., K, width) of a carry, or of a record as far as it reaches."""
        ends = [sum(self.widths[: i + 1]) for i in range(len(self.widths))]
        spans = [(end - width, end) for end, width in zip(ends, self.widths, strict=True)]
        return [carry[..., a:b, :].mT for a, b in spans if b <= carry.shape[-2]]

    def timing(self, device: torch.device | None = None) -> Timing:
        """What it costs where it is, or would cost on another `device`."""
        device = device or self.like.device
        if self.program is None or (self.backend, device.type) == ("triton", "cpu"):
            return eager_timing(sum(self.widths), self.like.dtype, device)
        if device not in self._timings:
            self._timings[device] = fused_timing(self.program, device)
        return self._timings[device]

    def seconds(self, stride: int) -> float:
        """A rough model of the time for one more trajectory to make `stride` steps and be observed.

        It is not measured, so that whatever is planned with it depends on the seed alone.
        """
        return self.timing().seconds(stride)

    def compile_ahead(self) -> None:
        """Have another thread compile for the GPU, while this one does something else."""
        if self._on_gpu:
            first_use.compile_ahead(self._kernel, self.like.device)

    @property
    def _on_gpu(self) -> bool:
        return self.backend == "triton" and self.like.device.type == "cuda"

    def run(
        self,
        carry: Tensor,
        *,
        seed: int = 0,
        replica: int = 0,
        step: int = 0,
        stride: int = 1,
        reads: int = 1,
        snapshots: int = 1,
        on_reads: Callable[[int], None] | None = None,
    ) -> Tensor:
        """Advance `carry` in place, as `Launch` describes, and return the record."""
        count = carry.shape[1]
        record = carry.new_empty((snapshots, self._recorded, count))
        launch = Launch(carry, record, seed, replica, step, stride, reads)
        if self._on_gpu and count:
            self._check(launch)
        if not count:
            return record
        width = self._columns_at_once(launch)
        read_seconds = self.timing().run_seconds(min(width, count), stride, 1)
        most_reads = max(1, math.floor(_LAUNCH_SECONDS / read_seconds))
        together = max(1, most_reads // max(reads, 1))
        for first in range(0, snapshots, together):
            piece = record[first : first + together]
            for done in range(0, reads, most_reads):
                now = min(most_reads, reads - done)
                start = step + (first * reads + done) * stride
                self._by_columns(launch._replace(record=piece, step=start, reads=now), width)
                if on_reads:
                    on_reads(now * len(piece))
        return record

    def _columns_at_once(self, launch: Launch) -> int:
        """All of them, unless that would leave a launch too few steps. Then whole waves of them."""
        count, timing = launch.carry.shape[1], self.timing()
        if self.program is None or not launch.stride:
            return count
        reads = _LEAST_LOOPED_STEPS // launch.stride if self.program.has_loops else 1
        reads = max(1, min(reads, launch.reads * len(launch.record)))
        wave = timing.lanes * (torch.get_num_threads() if self.like.is_cpu else 1)
        return wave * max(
            1, math.floor(_LAUNCH_SECONDS / timing.run_seconds(wave, launch.stride, reads))
        )

    def _by_columns(self, launch: Launch, width: int) -> None:
        carry, record = launch.carry, launch.record
        if width >= carry.shape[1]:
            return self._launch(launch)
        for first in range(0, carry.shape[1], width):
            whole = [each[..., first : first + width] for each in (carry, record)]
            own = whole[0].contiguous(), record.new_empty(whole[1].shape)
            self._launch(Launch(*own, launch.seed, launch.replica + first, *launch[4:]))
            for target, part in zip(whole, own, strict=True):
                target.copy_(part)
        return None

    def _launch(self, launch: Launch) -> None:
        """A read that is too long for one launch has all but its last step taken beforehand."""
        seconds = partial(self.timing().run_seconds, launch.carry.shape[1])
        ahead = launch.stride - 1
        if self.program is not None and ahead > 0 and seconds(ahead, 1) > _LONGEST_LAUNCH:
            self._stepping.run(
                launch.carry,
                seed=launch.seed,
                replica=launch.replica,
                step=launch.step,
                reads=ahead,
            )
            launch = launch._replace(step=launch.step + ahead, stride=1)
        self._kernel(launch, self._arguments())
        reads = launch.reads * len(launch.record)
        launch_queue.keep_short(launch.carry.device, seconds(launch.stride, reads))
        beat()

    @cached_property
    def _stepping(self) -> Loop:
        assert self.program is not None
        if not self.program.observe:
            return self
        loop, program = copy.copy(self), self.program.stepping
        loop.program, loop._recorded, loop._timings = program, 0, {}
        loop._captured, loop._reference = self._captured[: program.slots], self._reference.stepping
        with first_use.compiling(), phase("compiling"):
            loop._kernel = _compiled(program, self.backend)
        return loop

    def _arguments(self) -> list[Tensor]:
        # No copy is made of a contiguous tensor with the kernel's dtype and device.
        captured = kept_copies(self._captured) if self.like.is_cpu else self._captured
        return [each.contiguous() for each in all_sent_like(captured, self.like)]

    def _check(self, launch: Launch) -> None:
        assert self.program is not None
        if fault := first_use.fault(
            self._kernel, self.program, launch, self._arguments, self.widths
        ):
            self._fall_back(fault)


class Map:
    """Fuses a function from one tensor of shape (K, width) to a sequence of such tensors."""

    def __init__(self, function: Update, width: int, like: Tensor, backend: str = "auto") -> None:
        self._function = function
        self.loop = Loop([width], like, observe=lambda x, *old: (x, *function(x)), backend=backend)

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        if self.loop.program is None:
            with as_written():
                return self._function(x)
        carry = self.loop.carry([x])
        self.loop.run(carry, stride=0)
        return self.loop.parts(carry)[1:]
