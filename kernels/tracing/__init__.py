"""From torch functions to graphs: `tape` records what runs, and `lowering` replays it on nodes."""

from .lowering import Traced, Unchanging, trace
from .tape import Tape, record

__all__ = ["Tape", "Traced", "Unchanging", "record", "trace"]
