"""Keeps up with where a call stands, for its line of progress and for TensorBoard."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation.clock import in_words
from ..kernels import Phase, timed, timed_seconds
from .dashboard import Dashboard
from .digits import rough
from .progress import Line, Standing, time_left
from .record import Record, evidence_of

SoFar = Callable[[], tuple[Tensor, Tensor] | None]
_QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.1
# Asking a run for its value waits for a GPU, and writing the log for a disk.
_ASKING_SECONDS = _LOGGING_SECONDS = 1.0


@dataclass
class _Work:
    """What is known of the work towards one result. Times are readings of the clock."""

    began: float
    # Which of how many results of the call this is, if the call says.
    number: int = 0
    count: int = 0
    expected: float | None = None
    standing: Standing | None = None
    # Of the entry that `standing` shows, among the flattened ones.
    place: int | None = None
    loss: float | None = None
    so_far: SoFar | None = None
    # The standard error, the bias and the tolerance, as last measured in the run that is followed.
    errors: tuple[Tensor, Tensor, Tensor] | None = None


class _Pace:
    """How long the outermost phase with a known total will go on."""

    def __init__(self) -> None:
        self._phase: Phase | None = None
        self._since = self._first = self._done = 0.0
        self.has_moved, self.left = False, math.inf

    def watch(self, phases: Sequence[Phase], now: float) -> None:
        phase = next((each for each in phases if each.total), None)
        if phase is not self._phase:
            self._phase, self._first, self._done, self.left = phase, 0, 0, math.inf
        self.has_moved = phase is not None and phase is phases[-1] and phase.done > self._done
        if phase is None or phase.done <= self._done:
            return
        self._done = phase.done
        if not self._first:
            # The first units may have waited for a compiler.
            self._since, self._first = now, phase.done
        else:
            self.left = (
                (now - self._since) * (phase.total - phase.done) / (phase.done - self._first)
            )


class Report:
    """With a `step`, the log gets one point on each of a few cards, and nothing else."""

    def __init__(self, log_dir: Any, progress: bool | None, step: int | None = None) -> None:
        self._progress, self._log_dir, self._step = progress, log_dir, step
        writer = None if log_dir is None else Dashboard(log_dir)
        self._dashboard = writer if step is None else None
        self._loop_log = None if step is None else writer
        # The calls that share it, one within another.
        self._calls, self._timed_before, self._seconds_folder = 0, timed_seconds(), "seconds"
        self._line: Line | None = None
        self._begin()

    def _begin(self) -> None:
        self._began = self._asked = self._logged = time.perf_counter()
        self._shown, self._deadline = -math.inf, math.inf
        self._work, self._pace = _Work(self._began), _Pace()
        self._announced: set[str] = set()

    def resumed(self) -> Report:
        """For work that is done after the call has ended."""
        later = Report(None if self._step is None else self._log_dir, self._progress, self._step)
        later._seconds_folder = "gradient_seconds"
        return later

    @property
    def logs(self) -> bool:
        return self._dashboard is not None

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        """The line lasts as long as the outermost of these blocks."""
        if not self._calls:
            self._begin()
        self._calls += 1
        try:
            yield
        finally:
            self._calls -= 1
            if not self._calls:
                if self._line is not None:
                    self._line.close()
                self._line, self._work = None, _Work(self._began)

    def make_room(self) -> None:
        """For a warning. The line comes back below it."""
        if self._line is not None:
            self._line.clear()

    def allow(self, seconds: float) -> None:
        """The call is to take no longer than this."""
        if self._calls <= 1:
            self._deadline = self._began + seconds

    def part(self, number: int, count: int) -> None:
        """Work begins on one of several results, whose pictures the caller asks for at the end."""
        self._work = _Work(time.perf_counter(), number, count)
        self._announced.clear()

    def expect(self, seconds: float) -> None:
        """The result is expected so long from now."""
        self._work.expected = time.perf_counter() + seconds

    def follow(self, so_far: SoFar) -> None:
        """`so_far` gives a run's value and standard error. It is asked only if they are shown."""
        self._work.so_far, self._work.errors = so_far, None

    def stands(self, value: Tensor, stderr: Tensor, bias: Tensor, tolerance: Tensor) -> None:
        """What has been measured so far, on the host."""
        self._work.errors = stderr, bias, tolerance
        self._stand(value, stderr + bias, tolerance)

    def loss(self, value: float, step: int) -> None:
        self._work.loss = value
        self.scalar("training/loss", value, step)
        self.scalar("training/log10_loss", math.log10(value + 1e-300), step)

    def scalar(self, tag: str, value: float, step: int) -> None:
        if self._dashboard is not None:
            self._dashboard.scalar(self._folder + tag, value, step)

    def result(self, record: Record) -> None:
        """The work on it is over."""
        if self._dashboard is None:
            return None if self._work.count else self.picture("", record)
        self._work.expected = time.perf_counter()
        self._stand(record.value, record.stderr + record.bias, evidence_of(record).tolerance)
        name = f"{record.settings['estimator']}.{record.settings['variate'] or 'plain'}"
        self._dashboard.history(self._folder + name, record)
        if not self._work.count:
            self.picture(name, record)

    def picture(self, name: str, record: Record) -> None:
        if self._calls > 1:
            return
        with timed("logging"):
            if self._dashboard is not None:
                self._dashboard.picture(name, record)
            if self._loop_log is not None and self._step is not None:
                self._loop_log.point(name or "result", record, self._step)

    def points(self, folder: str, numbers: Mapping[str, float]) -> None:
        """At the step of the user's loop, if there is one."""
        if self._loop_log is not None and self._step is not None:
            for name, number in numbers.items():
                self._loop_log.scalar(f"{folder}/{name}", number, self._step)

    def close(self) -> None:
        if self._calls:
            return
        before, whole = self._timed_before, time.perf_counter() - self._began
        spent = {name: now - before.get(name, 0) for name, now in timed_seconds().items()}
        self.points(self._seconds_folder, {**{k: v for k, v in spent.items() if v}, "all": whole})
        if writer := self._dashboard or self._loop_log:
            writer.close()

    def show(self, phases: Sequence[Phase]) -> None:
        """At every beat. Unless asked for, the line needs a terminal and a second's work."""
        now = time.perf_counter()
        seconds = now - self._began
        wanted = self._progress or (self._progress is None and seconds >= _QUIET_SECONDS)
        if wanted and self._line is None:
            self._line = Line(forced=bool(self._progress))
        line = self._line if self._line is not None and self._line.is_seen else None
        if line is None and not self.logs:
            return
        self._pace.watch(phases, now)
        # Only when a phase has moved on: other beats may come from a trace, which would record it.
        if self._pace.has_moved and now >= self._asked + _ASKING_SECONDS:
            self._ask(now)
        activity, work = in_words(phases), self._work
        if self._dashboard is not None and now >= self._logged + _LOGGING_SECONDS:
            self._dashboard.phase(activity, seconds)
            self._log(now)
        if line and (now >= self._shown + _REFRESH_SECONDS or activity not in self._announced):
            self._shown = now
            self._announced.add(activity)
            loss = "" if work.standing or work.loss is None else f"loss {rough(work.loss)}"
            line.write(
                seconds,
                f"{work.number + 1}/{work.count} " * (work.count > 1) + activity,
                str(work.standing or loss),
                time_left(self._left(now), self._deadline - now),
            )

    @property
    def _folder(self) -> str:
        return f"point_{self._work.number}/" * (self._work.count > 1)

    def _left(self, now: float) -> float:
        """Infinite if nothing tells. Before a run to a tolerance, a phase is not all there is."""
        work, left = self._work, self._pace.left
        if work.expected is not None:
            left = max(work.expected - now, 0 if math.isinf(left) else left)
        elif math.isfinite(self._deadline) and work.so_far is None:
            left = math.inf
        if work.count <= 1:
            return left
        each = (work.began - self._began) / work.number if work.number else now - work.began + left
        left = max(0, each - (now - work.began)) if math.isinf(left) else left
        return left if math.isinf(left) else left + each * (work.count - work.number - 1)

    def _ask(self, now: float) -> None:
        work = self._work
        # Against a tolerance, an error without its bias would flatter.
        unmeasured = work.errors is None and work.expected is not None
        if work.so_far is None or unmeasured or (found := work.so_far()) is None:
            return
        self._asked, (value, stderr) = now, found
        if work.errors is None:
            self._stand(value, stderr, None)
        # One process's share of the replicas may know less than all did a while ago.
        elif stderr.max() < work.errors[0].max():
            self._stand(value, stderr + work.errors[1], work.errors[2])

    def _stand(self, value: Tensor, error: Tensor, tolerance: Tensor | None) -> None:
        """The entry that was the largest at first is the one that is shown throughout."""
        if self._progress is False and not self.logs:
            return
        work = self._work
        value = value.abs() if value.is_complex() else value
        parts = [value, error] if tolerance is None else [value, error, tolerance]
        rows = torch.stack(parts).detach().cpu().view(len(parts), -1)
        if work.place is None:
            work.place = int(rows[0].abs().argmax())
        # The entries of a part mean nothing until the caller has arranged them.
        named = not work.count and value.numel() > 1
        index = tuple(map(int, np.unravel_index(work.place, value.shape))) if named else ()
        work.standing = Standing(index, *rows[:, work.place].tolist())
        if tolerance is not None:
            excess = (rows[1] / rows[2]).nan_to_num(0, math.inf).max()
            work.standing = work.standing._replace(excess=float(excess))
        self._log(time.perf_counter())

    def _log(self, now: float) -> None:
        if self._dashboard is not None:
            self._logged, left = now, max(0, min(self._left(now), self._deadline - now))
            self._dashboard.follow(self._folder, now - self._began, self._work.standing, left)
