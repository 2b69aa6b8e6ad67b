"""Every example on the simulated GPU, and every program for the targets that the tests only sample."""

import cases
import pytest
from ptx.conftest import binaries, once, trials  # noqa: F401
from ptx.test_kernels import require_no_spills


@pytest.mark.parametrize("name", cases.EXAMPLES)
def test_example(gpu, name, tmp_path, monkeypatch):
    cases.check_example(name, tmp_path, monkeypatch)
    assert gpu.counts.fused_launches or name == "stored_series.py"


@pytest.mark.parametrize("target", [("cuda", 90), ("hip", "gfx942")], ids=str)
def test_every_program_compiles_without_spills(binaries, target):  # noqa: F811
    require_no_spills(binaries(*target), least=20)
