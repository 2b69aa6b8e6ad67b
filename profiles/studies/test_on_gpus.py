"""The examples and the README's budget on the simulated GPU, and every program for other targets."""

import cases
import pytest
import torch
from ptx.conftest import binaries, once, trials  # noqa: F401
from ptx.test_kernels import require_no_spills
from simulated_gpu import cards

import torchcv as cv
from torchcv import check
from torchcv.kernels import triton_obstacle


@pytest.mark.parametrize("name", cases.EXAMPLES)
def test_example(gpu, name, tmp_path, monkeypatch):
    cases.check_example(name, tmp_path, monkeypatch)
    assert gpu.counts.fused_launches or name == "stored_series.py"


def same_plan(a, b):
    return {**a.settings, "seconds": 0} == {**b.settings, "seconds": 0} and a.time == b.time


def test_the_readmes_example_keeps_to_its_counts_however_slow_the_compiler(gpu):
    # No other test has compiled this coupling.
    gpu.card, gpu.compile_seconds, system = cards.A100, 30.0, cases.paper(0.500001)
    assert triton_obstacle(torch.device("cuda:0")) is None
    known, results = len(gpu.binaries), []
    for most_launches in (12_000, 6_000):
        gpu.recount()
        results.append(cv.mobility(system, rtol=1e-4, seed=0))
        assert gpu.counts.eager_launches <= most_launches and gpu.counts.waits <= 150, gpu.counts
    cold, warm = results
    cases.agrees(cold, cases.PAPER_MOBILITY, 1e-6)
    assert 3 <= len(gpu.binaries) - known <= 4
    assert cold.settings["seconds"] > 60 and cold.backend == "triton" and cold.converged
    assert same_plan(cold, warm) and torch.equal(cold.value, warm.value)


@pytest.mark.parametrize("target", [("cuda", 90), ("hip", "gfx942")], ids=str)
def test_every_program_compiles_without_spills(binaries, target):  # noqa: F811
    require_no_spills(binaries(*target), least=20)


def test_the_check_of_an_installation(gpu, monkeypatch):
    # A test above makes that very call.
    monkeypatch.setattr(check._Trials, "_mobility", lambda _: (True, "left out"))
    assert check.main([]) == 0 and gpu.counts.fused_launches
