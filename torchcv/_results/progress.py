"""The one line of progress: the phase, where the value stands, and the time left."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from tqdm import tqdm

from .digits import rough, with_error

# A phase's name is not cut below this, however narrow the terminal.
_LEAST_ACTIVITY = 12


class Standing(NamedTuple):
    """One entry with its whole error. `excess` is the worst entry's error over its tolerance."""

    entry: tuple[int, ...]
    value: float
    error: float
    tolerance: float | None = None
    excess: float | None = None

    def __str__(self) -> str:
        text = " ± ".join(with_error(self.value, self.error))
        if self.excess is not None:
            text += f", {'worst ' * bool(self.entry)}{rough(self.excess)}× tolerance"
        return f"{list(self.entry)} {text}" if self.entry else text


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{rough(round(seconds / length), 3)} {unit}"
    return f"{seconds:.0f} s"


def time_left(expected: float, allowed: float) -> str:
    """Either may be infinite, for unknown."""
    if math.isinf(min(expected, allowed)):
        return ""
    return f"{'~' if expected < allowed else '≤'}{duration(max(1, min(expected, allowed)))} left"


class Line:
    """Unless it is `forced`, it shows only on a terminal. Closing it wipes it."""

    def __init__(self, forced: bool) -> None:
        self._bar: Any = tqdm(
            bar_format="{desc}", disable=False if forced else None, leave=False, dynamic_ncols=True
        )

    @property
    def is_seen(self) -> bool:
        return not self._bar.disable

    def write(self, seconds: float, activity: str, *figures: str) -> None:
        """On a narrow terminal, the activity gives way to the figures."""
        head, tail = f"[{duration(seconds)}] ", "".join(f" | {text}" for text in figures if text)
        columns = self._bar.format_dict["ncols"] or math.inf
        room = max(_LEAST_ACTIVITY, columns - len(head + tail))
        if len(activity) > room:
            activity = activity[: int(room) - 1] + "…"
        self._bar.set_description_str(head + activity + tail)

    def clear(self) -> None:
        self._bar.clear()

    def close(self) -> None:
        self._bar.close()
