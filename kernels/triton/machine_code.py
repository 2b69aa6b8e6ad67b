"""What a compiled kernel uses, read from its machine code. No GPU is needed."""

from __future__ import annotations

import re
import subprocess
import tempfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .launcher import TritonKernel
from .layout import TILE, layout, takes_whole_block

_INSTRUCTION_BYTES = 16
# A call that a branch this close by jumps over is a slow path, as of a division.
_SLOW_PATH = 12


class Usage(NamedTuple):
    """The registers of a thread, the bytes that it spills, and a block's bytes of shared memory."""

    registers: int
    spilled: int
    shared: int
    # Of all threads, for one trajectory to make one step and be read. Counted for NVIDIA only,
    # and not where loops over an index make it depend on their tables.
    thread_instructions: int | None


def measure(kernel: TritonKernel, backend: str = "cuda", architecture: int | str = 80) -> Usage:
    binary = kernel.compile_for(backend, architecture)
    if backend == "hip":
        registers, spilled = (
            _number(rf"\.{key}:\s+(\d+)", binary.asm["amdgcn"])
            for key in ("vgpr_count", "private_segment_fixed_size")
        )
        return Usage(registers, spilled, binary.metadata.shared, None)
    dump = disassembled(binary.asm["cubin"])
    code = Listing(dump)
    if kernel.program.has_loops:
        return Usage(_number(r"REG:(\d+)", dump), code.spilled, binary.metadata.shared, None)
    block, threads = layout(kernel.program)
    turns = [
        len(network.evaluations)
        * (1 if takes_whole_block(network, kernel.program.dtype) else block // TILE)
        for network in kernel.networks
    ]
    # Without steps the compilers may move all work out of the loops, and a launch is one read.
    span = code.read_loop(kernel.program.recorded > 0) if kernel.program.advance else code.main
    instructions = code.executed(span, turns) * threads // block
    return Usage(_number(r"REG:(\d+)", dump), code.spilled, binary.metadata.shared, instructions)


def disassembled(cubin: bytes) -> str:
    from triton import knobs

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(cubin)
        command = [knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", str(path)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


class Listing:
    """NVIDIA's machine code: the kernel, and after it the functions that it calls."""

    def __init__(self, dump: str) -> None:
        self._code: list[str] = re.findall(r"/\*[0-9a-f]{4,}\*/\s+([^;]+?)\s*;", dump)
        self._branches, self._calls = self._targets("BRA"), self._targets("CALL")
        # A call that never returns is how ptxas writes a distant branch.
        last_exit = max(place for place, text in enumerate(self._code) if "EXIT" in text)
        self._branches |= {at: to for at, to in self._calls.items() if to <= last_exit}
        self._calls = {at: to for at, to in self._calls.items() if to > last_exit}
        self.main = range(last_exit + 1)
        ends = {to: at for at, to in sorted(self._branches.items()) if to <= at < last_exit}
        self._loops = [range(start, end + 1) for start, end in sorted(ends.items())]

    def _targets(self, mnemonic: str) -> dict[int, int]:
        found = (re.search(rf"\b{mnemonic}\b.*(0x[0-9a-f]+)$", text) for text in self._code)
        return {at: int(m[1], 16) // _INSTRUCTION_BYTES for at, m in enumerate(found) if m}

    def _has(self, span: range, pattern: str) -> bool:
        return any(re.search(pattern, self._code[place]) for place in span)

    def _inside(self, outer: range) -> list[range]:
        return [s for s in self._loops if s != outer and s.start in outer and s[-1] in outer]

    @property
    def spilled(self) -> int:
        """The bytes of all stores to the stack. Only the sines, which are called, keep data there."""
        stores = (re.search(r"\bSTL(?:\.LU)?(?:\.U?(\d+))?", self._code[at]) for at in self.main)
        return sum(int(store[1] or 32) // 8 for store in stores if store)

    def read_loop(self, recorded: bool) -> range:
        outermost = max(self._loops, key=len)
        return max(self._inside(outermost), key=len) if recorded else outermost

    def executed(self, span: range, turns: Sequence[int]) -> int:
        """The instructions of one thread, given the turns of the loops over tiles in their order.

        Both sides of every branch count, so noise that serves several steps is charged to each.
        Of a function that is called only the usual path counts.
        """
        tiles = [
            loop
            for loop in self._inside(span)
            if self._has(loop, "STG") and self._has(loop, r"[FD](FMA|MUL|MMA)")
        ]
        tiles = [loop for loop in tiles if not any(inner in tiles for inner in self._inside(loop))]
        if len(tiles) != len(turns):
            raise ValueError(f"expected {len(turns)} loops over tiles, found {len(tiles)}")
        again = (self._once(loop) * (count - 1) for loop, count in zip(tiles, turns, strict=True))
        return self._once(span) + sum(again)

    def _once(self, span: range) -> int:
        calls = (to for at, to in self._calls.items() if at in span and not self._is_rare(at))
        return len(span) + sum(map(self._shortest_path, calls))

    def _is_rare(self, call: int) -> bool:
        return any(at < call < to <= at + _SLOW_PATH for at, to in self._branches.items())

    def _shortest_path(self, start: int) -> int:
        lengths, waiting = {start: 1}, deque([start])
        while "RET" not in self._code[at := waiting.popleft()]:
            always = at in self._branches and not re.search(r"P\d", self._code[at])
            for following in [self._branches.get(at, at + 1), *([] if always else [at + 1])]:
                if following not in lengths:
                    lengths[following] = lengths[at] + 1
                    waiting.append(following)
        return lengths[at]
