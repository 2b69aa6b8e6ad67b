"""Programs are gathered once and compiled once for each target, whichever worker comes first."""

import os
import pickle
from functools import cache

import cases
import pytest
from filelock import FileLock

from ptx import kinds


@pytest.fixture(scope="session")
def once(shared_folder):
    pytest.importorskip("triton")
    folder = shared_folder

    def stored(name, write):
        path, unfinished = folder / f"{name}.pickle", folder / f"{name}.unfinished"
        with FileLock(folder / f"{name}.lock"):
            if not path.exists():
                write(unfinished)
                unfinished.rename(path)
        return pickle.loads(path.read_bytes())

    return stored


@pytest.fixture(scope="session")
def trials(once):
    return once("trials", lambda path: path.write_bytes(pickle.dumps(kinds.trials())))


@pytest.fixture(scope="session")
def binaries(once, trials):
    """From a target to the binary of each program, or of each kind's last."""

    @cache
    def compiled(backend="cuda", architecture=80, one_of_each=False):
        chosen = (kind[-1:] if one_of_each else kind for kind in trials.values())
        programs = [trial.program for kind in chosen for trial in kind]

        def write(path):
            path.write_bytes(pickle.dumps((programs, backend, architecture)))
            # The interpreter patches Triton's language while it runs, so take a clean process.
            script = "import sys, ptx.kernel; ptx.kernel.compile_file(sys.argv[1])"
            paths = os.pathsep.join([str(cases.ROOT), str(cases.ROOT / "tests")])
            cases.python("-c", script, path, env={**os.environ, "PYTHONPATH": paths})

        return dict(zip(programs, once(f"{backend}-{architecture}", write), strict=True))

    return compiled
