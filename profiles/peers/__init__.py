"""The benchmark's workloads, written for the libraries that torchcv is compared with.

`PEERS[name]()` imports one library, raising ImportError if it is missing, and returns its
`prepare(workload, starts, layers=None, device="cpu")`. That returns `run(seed)`, which blocks
and gives each replica's f(X₀)∫₀ᵀg(Xₜ)dt. The first run may compile, so it should not be timed.
"""

from collections.abc import Callable
from importlib import import_module

from .workloads import Run

Prepare = Callable[..., Run]


def _lazy(module: str, function: str = "prepare") -> Callable[[], Prepare]:
    return lambda: getattr(import_module(module, __name__), function)


PEERS: dict[str, Callable[[], Prepare]] = {
    "torch eager": _lazy(".with_torch", "prepare_eager"),
    "torch.compile": _lazy(".with_torch", "prepare_compiled"),
    "JAX scan": _lazy(".with_jax"),
    "diffrax": _lazy(".with_diffrax"),
    "torchsde": _lazy(".with_torchsde"),
    "numba": _lazy(".with_numba"),
}

# For the work of `estimate`. The others are slower at Green–Kubo, or have another scheme.
WINDOWED_PEERS: dict[str, Callable[[], Prepare]] = {
    "torch.compile": _lazy(".windowed", "prepare_compiled"),
    "JAX scan": _lazy(".windowed", "prepare_jax"),
}

# These have no BAOAB. They use Euler–Maruyama throughout, and carry its O(dt) bias.
FIRST_ORDER = {"diffrax", "torchsde"}
