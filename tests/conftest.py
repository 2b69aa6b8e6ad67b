import os

import numpy as np
import pytest
import torch
from hypothesis import Phase, settings
from simulated_gpu.plugin import gpu, pytest_pyfunc_call  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and torch's threads stall when they must share one.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def private_caches(tmp_path_factory):
    for name in ("TORCHCV_CACHE", "TRITON_CACHE_DIR"):
        os.environ[name] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session", params=["torch", "llvm", "triton"])
def backend(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param
