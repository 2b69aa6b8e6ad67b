import contextlib
import dataclasses
import gc
import os
from unittest import mock

import cases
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


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One for all workers of this run."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder


@pytest.fixture(scope="session", autouse=True)
def fresh_caches(shared_folder):
    for name in ("TORCHCV_CACHE", "TRITON_CACHE_DIR"):
        os.environ[name] = str(shared_folder / name)


@pytest.fixture(autouse=True)
def shared_systems(request):
    """A test that patches the package neither meets an earlier survey, nor leaves one."""
    patches = "monkeypatch" in request.fixturenames
    with cases.unshared() if patches else contextlib.nullcontext():
        yield


def pytest_collection_finish():
    """Spares the collector a walk through all of torch's modules, again and again."""
    gc.freeze()


def pytest_collection_modifyitems(items):
    """Triton's interpreter and the simulated GPU are slow whatever they run."""
    for item in items:
        given = getattr(item, "callspec", None)
        if "gpu" in item.fixturenames or (given and given.params.get("backend") == "triton"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def without_a_basis():
    """Tests of pilots, networks and trajectories use small systems, which a basis would solve."""
    with mock.patch("torchcv._controls.basis.BasisFit.first", return_value=None):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session", params=["torch", "llvm", "triton"])
def backend(request):
    if request.param == "triton":
        interpreter = pytest.importorskip("triton.runtime.interpreter").interpreter_builder
        # As when the kernels are compiled. Philox overflows on purpose.
        interpreter.options = dataclasses.replace(interpreter.options, sanitize_overflow=False)
    return request.param
