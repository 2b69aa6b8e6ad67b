"""A small compiler from torch functions to fused time loops. Internal to torchcv."""

from .derivatives import jet, taylor_terms
from .heartbeat import Phase, beat, listening, phase
from .loop import BACKENDS, Loop, Map
from .noise import Noise
from .torch_kernel import Update
from .tracing import Tape, record

__all__ = [
    "BACKENDS",
    "Loop",
    "Map",
    "Noise",
    "Phase",
    "Tape",
    "Update",
    "beat",
    "jet",
    "listening",
    "phase",
    "record",
    "taylor_terms",
]
