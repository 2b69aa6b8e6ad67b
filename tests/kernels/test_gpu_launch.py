"""A launch on a GPU, as far as it goes without one: through Triton's JIT to a mock of its driver."""

import cases
import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import contextlib, sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import torch, triton
from triton.backends.compiler import GPUTarget
from torchcv.kernels import Loop, Noise
from torchcv.kernels.program import Launch
from torchcv.kernels.triton import TritonKernel

backend, warp = sys.argv[1], {"cuda": 32, "hip": 64}[sys.argv[1]]
architecture = {"cuda": 80, "hip": "gfx942"}[backend]
driver = mock.Mock()
driver.get_current_target.return_value = GPUTarget(backend, architecture, warp)
driver.utils.get_device_properties.return_value = {"max_shared_mem": 65536}
driver.utils.load_binary.return_value = ("module", "function", 0, 0, 1024)
triton.runtime.driver.set_active(driver)
gpu = SimpleNamespace(multi_processor_count=128, warp_size=warp)
torch.cuda.get_device_properties = lambda device: gpu
torch.cuda.device = lambda device: contextlib.nullcontext()
torch.version.hip = "7" if backend == "hip" else None

compilations = []
triton.knobs.compilation.listener = lambda **event: compilations.append(event)

layer, device = torch.nn.Linear(2, 9), torch.device("meta")
steps = [lambda x, z: [x + z]] + [
    lambda x, z, act=act: [x + z * act(layer(x)).sum(1, keepdim=True)] for act in (torch.tanh, torch.erf)
]
programs = [Loop([2], torch.empty(0), advance=f, noise=Noise(2), backend="triton").program for f in steps]
kernels = list(map(TritonKernel, programs))
with ThreadPoolExecutor(6) as threads:
    list(threads.map(lambda kernel: kernel.prepare(device), kernels * 2))
assert len(compilations) == 3 and not driver.launcher_cls.return_value.called

loaded = []
for kernel, block in zip(kernels, (64, 32, 32)):
    driver.utils.load_binary.reset_mock()
    captured = [torch.empty(18, device=device)] * kernel.program.slots
    for columns, seed in ((1, 1), (1000, 2**63 - 1), (2**20, 16)):
        carry = torch.empty(2, columns, device=device)
        kernel(Launch(carry, carry.new_empty(1, 0, columns), seed, 0, seed, 1, 1), captured)
        sent = driver.launcher_cls.return_value.call_args.args
        assert sent[:3] == (-(-columns // block), 1, 1), sent
        assert all(each.is_meta for each in sent if isinstance(each, torch.Tensor))
    driver.utils.load_binary.assert_called_once()
    loaded.append(driver.utils.load_binary.call_args.args[1])
assert len(compilations) == 3, "a launch compiled"
# Two of the kernels differ only in a function that they call.
assert len(set(loaded)) == 3
assert loaded == [kernel.compile_for(backend, architecture).kernel for kernel in kernels]
print("launched")
"""


@pytest.mark.parametrize("backend", ["cuda", "hip"])
def test_one_binary_is_compiled_ahead_by_any_thread_and_serves_every_launch(backend):
    pytest.importorskip("triton")
    # The interpreter patches Triton's language while it runs, so this needs a clean process.
    assert "launched" in cases.python("-c", SCRIPT, backend)
