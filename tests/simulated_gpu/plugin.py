"""Runs each test that asks for the fixture `gpu` in a process with the simulated GPU.

Such a test may also take `monkeypatch`, and any parameter or fixture that can be pickled.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from . import backend

_TESTS = Path(__file__).parent.parent
_MADE_THERE = ("gpu", "monkeypatch")


class Worker:
    """One process serves all tests, since it takes seconds to start. A crash fails one test."""

    def __init__(self):
        self._process = None

    def run(self, request):
        if self._process is None:
            folders = os.pathsep.join(map(str, (_TESTS.parent, _TESTS)))
            self._process = subprocess.Popen(
                [sys.executable, "-m", "simulated_gpu.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                # The modelled clock follows the CPU time of the process.
                env={**os.environ, "PYTHONPATH": folders, "OMP_NUM_THREADS": "1"},
            )
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            return "", f"the simulated GPU's process ended with status {self.close()}"

    def close(self):
        process, self._process = self._process, None
        if process is None:
            return None
        process.communicate()
        return process.returncode


def require_simulation():
    if reason := backend.obstacle():
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture(scope="session")
def gpu():
    """Inside the test it is the `Gpu`, freshly reset."""
    require_simulation()
    worker = Worker()
    yield worker
    worker.close()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    names = pyfuncitem._fixtureinfo.argnames
    if "gpu" not in names:
        return None
    given = {name: pyfuncitem.funcargs[name] for name in names if name not in _MADE_THERE}
    filters = pyfuncitem.config.getini("filterwarnings") + [
        text for mark in pyfuncitem.iter_markers("filterwarnings") for text in mark.args
    ]
    request = pyfuncitem.path, pyfuncitem.originalname, given, filters
    printed, failure = pyfuncitem.funcargs["gpu"].run(request)
    print(printed, end="")
    if failure:
        pytest.fail(failure, pytrace=False)
    return True
