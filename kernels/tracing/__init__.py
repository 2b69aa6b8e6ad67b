"""From torch functions to graphs: `tape` records what runs, and `lowering` replays it on nodes."""

from .lowering import Unchanging, trace
from .recording import record
from .tape import Tape

__all__ = ["Tape", "Unchanging", "record", "trace"]
