"""Builds and loads backend.cpp."""

import ctypes
import hashlib
import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

DEVICES = 2
_SOURCE = Path(__file__).with_name("backend.cpp")
_BUILDS = Path(__file__).parents[2] / "build" / "simulated_gpu"


class Operand(ctypes.Structure):
    """A tensor that an operation is given. The host is device −1."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in "device dimensions elements last_size item_bytes is_floating is_mask".split()
    )


Referee = ctypes.CFUNCTYPE(
    ctypes.c_void_p,
    *(ctypes.c_char_p, ctypes.POINTER(Operand), ctypes.c_int, ctypes.c_bool, ctypes.c_bool),
)


def _torch_folder():
    return Path(importlib.util.find_spec("torch").origin).parent


def obstacle():
    """Why no GPU can be simulated here, or None."""
    if sys.platform != "linux":
        return "the simulated GPU needs Linux"
    if not shutil.which("g++"):
        return "the simulated GPU needs g++"
    if any((_torch_folder() / "lib" / f"libtorch_{gpu}.so").exists() for gpu in ("cuda", "hip")):
        return "the simulated GPU needs a CPU build of torch"
    if not importlib.util.find_spec("triton"):
        return "the simulated GPU needs Triton"
    return None


def _built():
    torch = _torch_folder()
    key = _SOURCE.read_bytes() + f"{torch} {importlib.metadata.version('torch')}".encode()
    library = _BUILDS / f"{hashlib.sha256(key).hexdigest()[:16]}.so"
    if not library.exists():
        _BUILDS.mkdir(parents=True, exist_ok=True)
        # Several processes may be building it at once.
        partial = library.with_suffix(f".{os.getpid()}")
        options = ["-std=c++20", "-O1", "-shared", "-fPIC", "-isystem", torch / "include"]
        linked = [f"-L{torch / 'lib'}", f"-Wl,-rpath,{torch / 'lib'}", "-ltorch_cpu", "-lc10"]
        subprocess.run(["g++", *options, _SOURCE, "-o", partial, *linked], check=True)
        partial.replace(library)
    return library


def load():
    if "torch" in sys.modules:
        raise RuntimeError("the simulated GPU must be installed before torch is imported")
    if reason := obstacle():
        raise RuntimeError(reason)
    library = ctypes.CDLL(_built())
    library.get_seconds_simulating.restype = ctypes.c_double
    library.set_generator.argtypes = [ctypes.c_int, ctypes.c_void_p]
    return library
