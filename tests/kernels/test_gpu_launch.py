"""A launch on a GPU, as far as it goes without one: through Triton's JIT to a mock of its driver."""

import cases
import pytest

SCRIPT = """
import contextlib, sys
from types import SimpleNamespace
from unittest import mock

import torch, triton
from triton.backends.compiler import GPUTarget
from torchcv.kernels import Loop, Noise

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

layer = torch.nn.Linear(2, 9)
plain = lambda x, z: [x + z]
layered = lambda x, z: [x + z * layer(x).tanh().sum(1, keepdim=True)]
for advance, columns, blocks in ((plain, 1000, 16), (plain, 2**20, 2**14), (layered, 1000, 32)):
    loop = Loop([2], torch.empty(0), advance=advance, noise=Noise(2), backend="triton")
    loop.like = torch.empty(0, device="meta")
    driver.utils.load_binary.reset_mock()
    for seed in (1, 2**63 - 1):
        loop.run(torch.empty(2, columns, device="meta"), seed=seed)
        sent = driver.launcher_cls.return_value.call_args.args
        assert sent[:3] == (blocks, 1, 1), sent
        assert all(each.is_meta for each in sent if isinstance(each, torch.Tensor))
    assert driver.utils.load_binary.call_count == (columns == 1000)
    reported = loop._kernel.compile_for(backend, architecture)
    assert columns > 1000 or driver.utils.load_binary.call_args.args[1] == reported.kernel
    print("launched")
"""


@pytest.mark.parametrize("backend", ["cuda", "hip"])
def test_a_launch_loads_the_reported_binary_once(backend):
    pytest.importorskip("triton")
    # The interpreter patches Triton's language while it runs, so this needs a clean process.
    assert cases.python("-c", SCRIPT, backend).count("launched") == 3
