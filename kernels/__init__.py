"""A small compiler from torch functions to fused time loops. Internal to torchcv."""

from .derivatives import jet, taylor_terms
from .loop import BACKENDS, Loop, Map
from .noise import Noise
from .torch_kernel import Update
from .tracing import Tape, record

__all__ = ["BACKENDS", "Loop", "Map", "Noise", "Tape", "Update", "jet", "record", "taylor_terms"]
