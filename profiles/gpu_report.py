"""Compiles the examples' time loops for three GPUs, none of which need be present.

It reports what the compilers say, as Markdown. Nothing is run on a GPU, and nothing is timed.
"""

import argparse
import contextlib
import io
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import triton

from torchcv._schemes import stepping
from torchcv.kernels.graph import ordered
from torchcv.kernels.program import Program
from torchcv.kernels.triton import TritonKernel

EXAMPLES = Path(__file__).parent.parent / "examples"
TARGETS = {"sm_80": ("cuda", 80), "sm_90": ("cuda", 90), "gfx942": ("hip", "gfx942")}
TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"


def time_loops(example: Path) -> dict[str, Program]:
    """The example's simplest and heaviest loop of each kind, from a run at its small size."""
    kinds: dict[str, list[Program]] = {}
    make_loop = stepping.Loop

    def noting(widths: list[int], *more: object, **named: object) -> object:
        loop, kept = make_loop(widths, *more, **named), len(widths) - 1
        if kept and loop.program:
            kind = {2: "stored series", 3: "Green–Kubo", 5: "half-Einstein"}.get(kept, "windowed")
            kinds.setdefault(kind, []).append(loop.program)
        return loop

    with (
        tempfile.TemporaryDirectory() as output,
        mock.patch.object(stepping, "Loop", noting),
        mock.patch.object(sys, "argv", [example.name, "--quick", "--output", output]),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        runpy.run_path(str(example), run_name="__main__")
    chosen = {}
    for kind, programs in kinds.items():
        for pick in (min, max):
            program = pick(programs, key=lambda p: sum(p.work))
            products = sum(node.op == "dense" for node in ordered(program.observe))
            chosen.setdefault(
                f"{kind}, {f'{products} layer products' if products else 'plain'}", program
            )
    return chosen


def nvidia(ptx: str) -> tuple[int, int, str]:
    """Registers, bytes spilled, and the machine code with a label on every line."""
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder) / "kernel.ptx", Path(folder) / "kernel.cubin"
        source.write_text(ptx)
        gpu = re.search(r"\.target (\w+)", ptx)[1]
        command = [TOOLS / "ptxas", "-v", "--fmad=false", f"--gpu-name={gpu}", source, "-o", binary]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        code = subprocess.check_output(
            [TOOLS / "cuobjdump", "-sass", binary], text=True, stderr=subprocess.DEVNULL
        )
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]+);", code)
    listing = "\n".join(f"{int(address, 16):#x}:\n\t{text}" for address, text in lines)
    return (
        int(re.search(r"Used (\d+) registers", log)[1]),
        int(re.search(r"(\d+) bytes spill stores", log)[1]),
        listing,
    )


def amd(code: str) -> tuple[int, int, str]:
    registers, spills = (
        int(re.search(rf"\.{key}:\s+(\d+)", code)[1])
        for key in ("vgpr_count", "private_segment_fixed_size")
    )
    return registers, spills, code[: code.rindex("s_endpgm")]


def step_loop(listing: str) -> list[str]:
    """The instructions of the longest loop that stores nothing to global memory."""
    instructions, labels, longest = [], {}, []
    for line in listing.splitlines():
        if label := re.match(r"([\w.]+):", line):
            labels[label[1]] = len(instructions)
        elif re.match(r"\t[\w@]", line):
            instructions.append(line)
            jump = re.search(r"(?:BRA|s_c?branch).*?(0x[0-9a-f]+|\.LBB\w+)", line)
            body = instructions[labels[jump[1]] :] if jump and jump[1] in labels else []
            if len(body) > len(longest) and not any(
                re.search(r"STG|(global|buffer)_store", i) for i in body
            ):
                longest = body
    return longest


def describe(program: Program, target: str) -> str:
    compiled = TritonKernel(program).compile_for(*TARGETS[target])
    registers, spills, listing = (
        nvidia(compiled.asm["ptx"]) if "ptx" in compiled.asm else amd(compiled.asm["amdgcn"])
    )
    return f"{registers} / {spills} / {compiled.metadata.shared} / {len(step_loop(listing))}"


if __name__ == "__main__":
    scripts = [
        path.stem
        for path in sorted(EXAMPLES.glob("*.py"))
        if path.stem not in ("common", "stored_series")
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", nargs="+", choices=scripts, default=scripts)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments = parser.parse_args()
    sys.path.insert(0, str(EXAMPLES))
    print(
        f"| example | time loop | {' | '.join(arguments.targets)} |\n"
        f"|{' --- |' * (2 + len(arguments.targets))}"
    )
    for script in arguments.examples:
        for name, program in time_loops(EXAMPLES / f"{script}.py").items():
            cells = " | ".join(describe(program, target) for target in arguments.targets)
            print(f"| {script} | {name} | {cells} |", flush=True)
