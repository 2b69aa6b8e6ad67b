"""Which rows of a table form one evenly spaced series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Times are rounded in print: by this share of the spacing each, and by that between two. A missing
# row puts some of them half a spacing off the grid.
_OFF_GRID, _OFF_STEP = 0.3, 0.55
# A column counts time if it falls in fewer than this share of the rows, and rises in more.
_SELDOM = 0.1
# Without times, so many rows in succession identify a place in the file.
_FINGERPRINT = 8


class Timeline(NamedTuple):
    kept: np.ndarray
    spacing: float | None


def counts_time(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(steps) > 1 and bool(np.mean(steps < 0) < _SELDOM < np.mean(steps > 0))


def by_time(
    name: str,
    times: np.ndarray,
    starts: np.ndarray,
    lines: np.ndarray,
    notices: list[str],
    skipped: int,
) -> Timeline:
    """Where time goes back, later rows replace earlier ones.

    `starts` are the rows that follow a header, and `skipped` rows of the file precede the first.
    """
    if not np.isfinite(times).all():
        raise ValueError(f"{name} is not finite on line {lines[np.isfinite(times).argmin()]}")
    if len(times) < 2:
        return Timeline(np.arange(len(times)), None)
    steps = np.diff(times)
    back = np.flatnonzero(steps <= 0) + 1
    if (
        len(unheaded := np.setdiff1d(back, starts)) > max(1, _SELDOM * len(steps))
        or (steps <= 0).all()
    ):
        row = unheaded[0] if len(unheaded) else back[0]
        raise ValueError(
            f"{name} must rise from row to row, but fails to in {len(back)} rows, first from "
            f"{times[row - 1]:.12g} to {times[row]:.12g} on line {lines[row]}: is it printed with "
            "too few digits, or are the rows in another order?"
        )
    usual = np.median(steps[steps > 0])
    keep, earliest = np.ones(len(times), bool), np.inf
    edges = np.union1d(np.union1d(back, starts), [0, len(times)]).astype(int)
    stray: list[int] = []
    for first, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
        # A run writes its first and last step, whether or not they are on the grid.
        misses = np.abs(steps[first : end - 1] - usual)
        if len(misses) > 2:
            allowed = min(1.5 * misses[1:-1].max(), _OFF_STEP * usual) + 1e-3 * usual
            stray += [row for row, k in ((first, 0), (end - 1, -1)) if misses[k] > allowed]
        keep[first:end] = times[first:end] < earliest - _OFF_GRID * usual
        keep[stray] = False
        earliest = times[first:end][keep[first:end]].min(initial=earliest)
    if stray:
        notices.append(
            f"dropped rows that are off the grid of {name}, on lines {np.sort(lines[stray])[:6].tolist()}"
        )
    # That a run begins with the last row of the one before is no news.
    repeated = np.setdiff1d(np.flatnonzero(~keep), stray)
    joints = starts[(starts > 0) & (times[starts] == times[starts - 1])] - 1
    if len(repeated := np.setdiff1d(repeated, joints)):
        notices.append(
            f"{name} goes back, as at a restart: dropped the overlap of {len(repeated)} rows from "
            f"line {lines[repeated[0]]} on, and kept the later ones"
        )
    kept = np.flatnonzero(keep)
    return Timeline(kept, _spacing(name, times[kept], skipped + kept, lines[kept]))


def _spacing(name: str, times: np.ndarray, rows: np.ndarray, lines: np.ndarray) -> float | None:
    if len(times) < 2:
        return None
    steps, places = np.diff(times), np.arange(len(times)) - (len(times) - 1) / 2
    spacing = places @ (times - times[0]) / (places @ places)
    # Whole steps are exact, unless they were printed with few digits.
    exact = (times == times.round()).all() and times[-1] < 1e6
    allowed = 1e-6 if exact else 2 * _OFF_GRID
    if max(np.ptp(times - spacing * places), np.ptp(steps)) <= allowed * spacing:
        return float(f"{spacing:.12g}")
    changes = np.abs(steps - steps[0])
    at = int(np.argmax(changes >= min(_OFF_GRID * steps[0], changes.max() / 2)))
    row = rows[at + 1]
    raise ValueError(
        f"the spacing of {name} changes from {steps[0]:.6g} to {steps[at]:.6g} at row {row} "
        f"(line {lines[at + 1]}, where it is {times[at + 1]:.12g}): read one part, with "
        f"rows=slice({row}) or rows=slice({row}, None)"
    )


def by_content(values: np.ndarray, lines: np.ndarray, notices: list[str]) -> Timeline:
    """Without times, an overlap shows only where a stretch is followed by its exact copy."""
    keep = np.ones(len(values), bool)
    if len(values) > 4 * _FINGERPRINT:
        prints = np.zeros(len(values) - _FINGERPRINT + 1, np.uint64)
        for column in values.T:
            bits = np.ascontiguousarray(column).view(np.uint64)
            for shift in range(_FINGERPRINT):
                prints = (prints ^ prints >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
                prints += bits[shift : shift + len(prints)]
        _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
        lags = np.arange(len(prints)) - first[kind]
        starts = np.flatnonzero(np.diff(lags, prepend=-1))
        lengths = np.diff(starts, append=len(lags)) + _FINGERPRINT - 1
        copied = (lengths >= lags[starts]) & (lags[starts] >= 2 * _FINGERPRINT)
        for start, length in zip(starts[copied], lengths[copied], strict=True):
            keep[start : start + length] = False
    if not keep.all():
        notices.append(
            f"dropped an overlap of {np.sum(~keep)} rows from line {lines[keep.argmin()]} on, "
            "which repeat the rows before them, as at a restart"
        )
    return Timeline(np.flatnonzero(keep), None)
