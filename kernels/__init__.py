"""A small compiler from torch functions to fused time loops. Internal to torchcv."""

from .batches import through_a_kernel
from .cholesky import cholesky
from .derivatives import jet, partials, taylor_terms
from .first_use import compiling_seconds, faults_met, triton_obstacle
from .heartbeat import Phase, beat, listening, phase, timed, timed_seconds
from .loop import BACKENDS, Loop, Map
from .noise import Noise
from .pricing import Timing, eager_seconds, prices
from .replay import Replayed
from .scattering import added_at
from .torch_kernel import Update, as_written
from .tracing import Tape, Unchanging, record
from .transfers import UsingKeptCopies, fetched, keeping_copies, kept_copies, sent, sent_like

__all__ = [
    "BACKENDS",
    "Loop",
    "Map",
    "Noise",
    "Phase",
    "Replayed",
    "Tape",
    "Timing",
    "Unchanging",
    "Update",
    "UsingKeptCopies",
    "added_at",
    "as_written",
    "beat",
    "cholesky",
    "compiling_seconds",
    "eager_seconds",
    "faults_met",
    "fetched",
    "jet",
    "keeping_copies",
    "kept_copies",
    "listening",
    "partials",
    "phase",
    "prices",
    "record",
    "sent",
    "sent_like",
    "taylor_terms",
    "through_a_kernel",
    "timed",
    "timed_seconds",
    "triton_obstacle",
]
