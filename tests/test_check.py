"""`python -m torchcv.check` passes where all is well, and names what is not."""

import sys

import cases
import pytest

from torchcv import check
from torchcv.kernels.llvm import LlvmKernel

pytestmark = pytest.mark.slow


def test_on_a_cpu():
    printed = cases.python("-m", "torchcv.check", "--device", "cpu")
    assert "all passed" in printed and "0.676" in printed and "steps a second" in printed


def test_a_gpu_without_a_c_compiler_fails_with_the_cure(gpu):
    gpu.driver_error = RuntimeError("Failed to find C compiler.")
    assert check.main([]) == 1 and "apt install gcc" in sys.stdout.getvalue()


def test_a_kernel_with_other_noise_fails(monkeypatch, capsys):
    honest = LlvmKernel.__call__
    shifted = lambda self, launch, rest: honest(self, launch._replace(step=launch.step + 1), rest)
    monkeypatch.setattr(LlvmKernel, "__call__", shifted)
    for slow in ("_mobility", "_throughput"):
        monkeypatch.setattr(check._Trials, slow, lambda *_: (True, "left out"))
    assert check.main(["--device", "cpu"]) == 1 and "6 failed" in capsys.readouterr().out


def test_a_device_that_is_not_there(capsys):
    with pytest.raises(SystemExit):
        check.main(["--device", "mps"])
    assert "float64" in capsys.readouterr().err
