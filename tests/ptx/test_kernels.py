"""Every kind of kernel, compiled for two GPUs and run as PTX, and faults planted in that PTX."""

import math
import re

import pytest
import torch

from ptx.kernel import PtxKernel
from ptx.kinds import KINDS, after, sines
from ptx.memory import Fault
from torchcv.kernels.llvm import LlvmKernel
from torchcv.kernels.program import Launch
from torchcv.kernels.self_check import check
from torchcv.kernels.triton import launcher, thread_instructions

pytestmark = pytest.mark.slow


def agrees(trial, binary):
    """In every trajectory, to a small multiple of what rounding does to torch's own result."""
    found = after(PtxKernel(trial.program, binary), trial.program, trial.start, trial.captured)
    parts = trial.expected.carry.split([width for width in trial.widths if width])
    sizes = torch.cat([part.abs().max().expand(len(part), 1) for part in parts])
    for name in ("carry", "record"):
        ours, expected, nudged = (getattr(x, name) for x in (found, trial.expected, trial.nudged))
        allowed = 10 * (nudged - expected).abs().amax(-1, keepdim=True)
        allowed += 30 * torch.finfo(ours.dtype).eps * sizes[: ours.shape[-2]]
        assert ((ours - expected).abs() <= allowed).all(), f"the {name} differs"


def require_no_spills(compiled, least):
    assert len(compiled) > least
    assert all(binary.size > 1000 for binary in compiled.values())
    assert [binary.usage for binary in compiled.values() if binary.usage.spilled] == []


def test_every_program_compiles_without_spills(binaries):
    require_no_spills(binaries(), least=20)


def test_so_does_every_kind_for_the_other_vendor(binaries):
    require_no_spills(binaries("hip", "gfx942", one_of_each=True), least=len(KINDS) - 1)


@pytest.mark.parametrize("kind", KINDS)
def test_ptx_agrees_with_torch(trials, binaries, kind):
    assert trials[kind]
    for trial in trials[kind]:
        agrees(trial, binaries()[trial.program])


def sines_of_large_angles(trial, binary):
    dtype = trial.program.dtype
    limits = torch.finfo(dtype)
    sizes = torch.logspace(0, math.log10(limits.max) - 0.01, 500, dtype=torch.float64)
    # In a warp, small angles stand beside large ones, so that its threads part.
    angles = torch.stack([sizes, -sizes.flip(0)], 1).flatten()
    x = torch.cat([angles, torch.tensor([0, math.inf, math.nan])]).to(dtype).expand(3, -1)
    carry = torch.cat([x, x.new_zeros(4, x.shape[1])])
    PtxKernel(trial.program, binary)(Launch(carry, carry.new_empty(1, 0, 0), 0, 0, 0, 0, 1), [])
    expected = torch.cat(sines(x.T.double()), 1).T
    torch.testing.assert_close(
        carry[3:].double(), expected, rtol=3 * limits.eps, atol=0, equal_nan=True
    )


@pytest.mark.parametrize("which", [0, 1], ids=["float32", "float64"])
def test_sines_of_large_angles(trials, binaries, which):
    trial = trials["sines"][which]
    binary = binaries()[trial.program]
    sines_of_large_angles(trial, binary)
    # Only large angles read the digits of 2/π.
    wrong = planted(binary, r"(i2opi_\w\[\d+\] = \{(?:\d+, ){13})\d+", r"\g<1>1")
    agrees(trial, wrong)
    with pytest.raises(AssertionError, match="not close"):
        sines_of_large_angles(trial, wrong)


def planted(binary, pattern, replacement, count=0):
    ptx, changes = re.subn(pattern, replacement, binary.ptx, count=count)
    assert changes
    return binary._replace(ptx=ptx)


@pytest.fixture(scope="module")
def network_kernel(trials, binaries):
    trial = next(t for t in trials["differences"] if t.program.widest_row and t.program.advance)
    agrees(trial, binaries()[trial.program])
    return trial, binaries()[trial.program]


FAULTS = {
    "a sum of the wrong sign": (r"add(\.rn\.f32)", r"sub\1", "differs"),
    "a shuffle with the wrong lane": (
        r"(shfl\.sync\.bfly\.b32[^;]*), 2,",
        r"\1, 1,",
        "differs|race",
    ),
    "another multiplier in Philox": (r"-766435501|3528531795", "3528531797", "differs"),
    "a coarse tanh": (r"rsqrt\.approx\.ftz", "rcp.approx.ftz", "differs"),
    "no barriers": (r"bar\.sync\s+0;", "", "race between warps in global memory"),
    "no barrier before shared loads": (
        r"bar\.sync\s+0;(?=(?:(?!bar\.sync|st\.shared|st\.global)[\s\S])*?ld\.shared)",
        "",
        "race between warps in shared memory",
    ),
    "all blocks as the first": (r"%ctaid\.x", "0", "race between blocks"),
    "a load beyond its tensor": (r"(ld\.global\.b32[^;]*\+ )0", r"\g<1>2048", "bounds in global"),
    "a store beyond shared memory": (
        r"(st\.shared[^;]*\[[^\]]*?)(\s*\+\s*\d+)?\s*\]",
        r"\1+65536]",
        "bounds in shared",
    ),
    "a misaligned load": (r"(ld\.global\.b32[^;]*\+ )0", r"\g<1>2", "misaligned"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_planted_faults_are_found(network_kernel, fault):
    (trial, binary), (pattern, replacement, symptom) = network_kernel, FAULTS[fault]
    with pytest.raises((AssertionError, Fault), match=symptom):
        agrees(trial, planted(binary, pattern, replacement))


def test_stores_without_their_mask_are_found(trials, binaries):
    """One row, so that the threads beyond the last trajectory meet no other row first."""
    trial = next(t for kind in trials.values() for t in kind if t.program.rows == 1)
    unmasked = planted(binaries()[trial.program], r"@%p\d+ (st\.global)", r"\1")
    with pytest.raises(Fault, match="out of bounds in global"):
        agrees(trial, unmasked)


def test_an_unknown_instruction_is_not_skipped(network_kernel):
    trial, binary = network_kernel
    with pytest.raises(NotImplementedError, match=r"fma\.rn\.relu"):
        agrees(trial, planted(binary, r"fma\.rn", "fma.rn.relu"))


def test_little_scratch_takes_several_grids(network_kernel, monkeypatch):
    trial, binary = network_kernel
    monkeypatch.setattr(launcher, "_MOST_SCRATCH", 1)
    assert len(launcher.TritonKernel(trial.program).grids(trial.expected, [], 32)) == 3
    agrees(trial, binary)


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_use_check_passes_every_kind(trials, kind):
    """LLVM's kernels stand in: their rounding is no closer to torch's than that of the PTX."""
    for trial in trials[kind]:
        launch, kernel = trial.expected._replace(carry=trial.start), LlvmKernel(trial.program)
        assert check(kernel, trial.program, launch, trial.captured, trial.widths) is None


def test_the_first_use_check_passes_ptx_and_fails_a_fault(network_kernel):
    trial, binary = network_kernel

    def verdict(binary):
        kernel = PtxKernel(trial.program, binary)
        launch = trial.expected._replace(carry=trial.start)
        return check(kernel, trial.program, launch, trial.captured, trial.widths)

    assert verdict(binary) is None
    assert "disagreed" in verdict(planted(binary, *FAULTS["another multiplier in Philox"][:2]))


def executed(trial, binary):
    """The thread instructions of PTX that a step and a read take, for one trajectory."""
    counts = []
    for reads in (1, 3):
        kernel, carry = PtxKernel(trial.program, binary), trial.start[:, :32].clone()
        record = carry.new_empty(1, trial.program.recorded, 32)
        kernel(Launch(carry.contiguous(), record, 0, 0, 0, 1, reads), trial.captured)
        counts.append(kernel.thread_instructions)
    return (counts[1] - counts[0]) / 2 / 32


def test_counted_instructions_are_those_executed(trials, binaries):
    """ptxas folds moves and addresses, so this only shows that no loop is missed or overcounted."""
    loops = [t for t in trials["paper"] if t.program.advance and t.program.widest_row]
    assert len(loops) >= 3
    for trial in loops:
        binary = binaries()[trial.program]
        counted = binary.usage.thread_instructions
        assert 1 < executed(trial, binary) / counted < 1.5
        assert 0.7 < sum(thread_instructions(trial.program)) / counted < 1.4
