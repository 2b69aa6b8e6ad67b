"""The line of progress, and TensorBoard."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from ..kernels import Phase
from .clock import in_words
from .result import Estimate

_MOST_CURVES = 36
_QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.1


class Report:
    def __init__(self, log_dir: str | os.PathLike[str] | None, progress: bool | None) -> None:
        self._progress, self._writer = progress, None
        self._line: Any = None
        self._began = self._shown = -math.inf
        self._announced: set[str] = set()
        self._so_far: Callable[[], tuple[Tensor, Tensor] | None] = lambda: None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(log_dir))

    @property
    def logs(self) -> bool:
        return self._writer is not None

    def show(self, phases: Sequence[Phase]) -> None:
        """One line for the whole call. Unless asked for, it needs a terminal and a second's work."""
        seconds = time.perf_counter() - self._began
        if self._progress is False or (self._progress is None and seconds < _QUIET_SECONDS):
            return
        activity = in_words(phases)
        if seconds < self._shown + _REFRESH_SECONDS and activity in self._announced:
            return
        if self._line is None:
            hidden = False if self._progress else None
            self._line = tqdm(bar_format="{desc}", disable=hidden, leave=False)
        shares = [f" {phase.done / phase.total:.0%}" for phase in phases if phase.total]
        self._line.set_description_str(f"[{seconds:.0f} s] {activity}{''.join(shares[:1])}")
        self._shown = seconds
        self._announced.add(activity)

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        """The line lasts as long as this block."""
        self._began, self._shown = time.perf_counter(), -math.inf
        try:
            yield
        finally:
            if self._line is not None:
                self._line.close()
            self._line, self._announced = None, set()
            self._so_far = lambda: None

    def scalar(self, tag: str, value: float, step: int) -> None:
        if self._writer is not None:
            self._writer.add_scalar(tag, value, step)

    def allow(self, seconds: float) -> None:
        """The call is to take no longer than this."""
        self._allowed = seconds

    def expect(self, seconds: float) -> None:
        """The result is expected so long from now."""
        self._expected = time.perf_counter() + seconds

    def stands(self, value: Tensor, stderr: Tensor, bias: Tensor, tolerance: Tensor) -> None:
        """What has been measured so far, on the host."""
        self._standing = value, stderr, bias, tolerance

    def follow(self, so_far: Callable[[], tuple[Tensor, Tensor] | None]) -> None:
        """`so_far` gives a newer value and standard error. It is asked only if they are shown."""
        self._so_far = so_far

    def result(self, estimate: Estimate) -> None:
        """TensorBoard's axis is an integer, so time is counted in steps of `dt`."""
        history, settings = estimate.history, estimate.settings
        if self._writer is None or history is None:
            return
        name, dt = f"{settings['estimator']}.{settings['variate'] or 'plain'}", settings["dt"]
        steps = [round(time / dt) for time in history.time.tolist()]
        curves = {"estimate": history.value, "stderr": history.stderr, "variance": history.variance}
        for index in list(np.ndindex(*history.value.shape[1:]))[:_MOST_CURVES]:
            entry = "".join(f"_{i}" for i in index)
            for quantity, curve in curves.items():
                for step, value in zip(steps, curve[(slice(None), *index)].tolist(), strict=True):
                    self.scalar(f"{name}/{quantity}{entry}", value, step)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
