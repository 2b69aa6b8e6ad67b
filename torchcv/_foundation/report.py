"""Progress bars and TensorBoard."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from tqdm import tqdm

from .history import History

_MOST_CURVES = 36


class Report:
    def __init__(self, log_dir: str | os.PathLike[str] | None, progress: bool | None) -> None:
        self._progress, self._writer = progress, None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(log_dir))

    @property
    def logs(self) -> bool:
        return self._writer is not None

    def bar(self, title: str, total: int) -> Any:
        """Unless asked for, a bar appears only on a terminal and once the work has taken a second."""
        return tqdm(
            desc=title,
            total=total,
            disable=None if self._progress is None else not self._progress,
            delay=0 if self._progress else 1,
            leave=False,
            unit_scale=True,
        )

    def scalar(self, tag: str, value: float, step: int) -> None:
        if self._writer is not None:
            self._writer.add_scalar(tag, value, step)

    def history(self, name: str, history: History, dt: float) -> None:
        """TensorBoard's axis is an integer, so time is counted in steps of `dt`."""
        if self._writer is None:
            return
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
