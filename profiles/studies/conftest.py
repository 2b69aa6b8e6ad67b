import pytest
from simulated_gpu.plugin import gpu, pytest_pyfunc_call  # noqa: F401


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shared")
