"""Columns of text files, as one array that `from_series` takes."""

from __future__ import annotations

import glob
import itertools
import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._foundation.warning import warn
from .columns import Column, is_time
from .dialect import sniff
from .scanning import Scanner
from .text import blocks_of_lines
from .thermo import LogScanner, is_log, production
from .timeline import by_content, by_time, counts_time

FilePath = str | os.PathLike[str]
# The form of the rows is judged from so many lines, or from as many blocks if lines are long.
_HEAD_LINES = 100


@dataclass(frozen=True, eq=False)
class StoredTable:
    """What `read_table` returns.

    Attributes:
        values: float64, shaped (time, files, columns).
        spacing: between two rows of the file's step or time column, in its units, or None.
        clock: the name of that column, or its number.
        columns: the names of the chosen columns as the first file spells them, or their numbers.
    """

    values: np.ndarray
    spacing: float | None
    clock: str | None
    columns: tuple[str, ...]

    def __repr__(self) -> str:
        spacing = f"{self.clock!r} rises by {self.spacing:g}" if self.spacing else "no time column"
        return (
            f"StoredTable(values of shape {self.values.shape}, columns {self.columns}, {spacing})"
        )


def read_table(
    paths: FilePath | Iterable[FilePath],
    columns: Column | Iterable[Column],
    *,
    rows: slice | None = None,
) -> StoredTable:
    """Read columns from LAMMPS output and logs, GROMACS .xvg, CmdStan CSV or plain tables.

    The files may be compressed. A restart's overlap, saved warm-up, a row off the grid of times
    and a cut last line are dropped, and files are cut to one length, each with a warning. An
    uneven spacing or a damaged row raises a ValueError that names its line.

    Args:
        paths: a file, several, or a pattern such as "chain_*.csv". Each becomes a replica.
        columns: names in any letter case, or numbers that count all the file's columns from 0.
        rows: the rows to read from each file, counted from 0 before any is dropped. By default
            all, or in a log the last runs that continue each other.

    Returns:
        A table with `values`, shaped (time, files, columns), and the `spacing` of the file's own
        step or time column, whose name is `clock`. Without such a column both are None.

    Example:
        >>> import pathlib, tempfile, torchcv as cv
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "pressure.txt")
        ...     _ = path.write_text("# TimeStep v_pxy\\n0 0.3\\n5 0.1\\n10 -0.2\\n")
        ...     table = cv.read_table(path, "v_pxy")
        >>> table.values.shape, table.spacing
        ((3, 1, 1), 5.0)
    """
    files, wanted = _files(paths), _columns(columns)
    if rows is not None and not (isinstance(rows, slice) and rows.step in (None, 1)):
        raise TypeError(f"rows must be a slice without a step, found {rows!r}")
    tables = []
    for path in files:
        notices: list[str] = []
        try:
            tables.append(_read(path, wanted, rows, notices))
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
        if notices:
            warn(f"{path}: {'; '.join(notices)}")
    return _side_by_side(files, tables)


def _files(paths: Any) -> list[Path]:
    files: list[Path] = []
    for path in paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]:
        if not isinstance(path, str | os.PathLike) or hasattr(paths, "read"):
            raise TypeError(f"paths must be a path or several, found {type(paths).__name__}")
        name = os.path.expanduser(path)
        found = [name] if os.path.exists(name) else sorted(glob.glob(name))
        if not found:
            raise FileNotFoundError(f"paths must name files that exist, found {name!r}")
        files += map(Path, found)
    if not files:
        raise ValueError("paths must name at least one file, found none")
    return files


def _columns(columns: Any) -> list[Column]:
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    given = list(columns) if several else [columns]
    if not given or any(
        isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in given
    ):
        raise TypeError(f"columns must be one or more names or whole numbers, found {columns!r}")
    return [str(column) if isinstance(column, str) else int(column) for column in given]


def _scan(path: Path, columns: Sequence[Column], notices: list[str]) -> Scanner:
    blocks, head, lines = blocks_of_lines(path, notices), [], []
    for block in blocks:
        head.append(block)
        lines += block[0]
        if sum(line[:1] not in "#@" for line in lines) > _HEAD_LINES or len(head) > _HEAD_LINES:
            break
    if is_log(lines):
        scanner: Scanner = LogScanner(columns, notices)
    elif dialect := sniff(lines):
        scanner = Scanner(dialect, columns, notices)
    else:
        raise ValueError("it holds no rows of numbers")
    for block in itertools.chain(head, blocks):
        scanner.feed(*block)
    return scanner


def _read(
    path: Path, columns: Sequence[Column], rows: slice | None, notices: list[str]
) -> StoredTable:
    scanner = _scan(path, columns, notices)
    sections = scanner.finish()
    if isinstance(scanner, LogScanner) and rows is None:
        sections = production(sections, notices)
    layout, count = sections[-1].layout, len(columns)
    starts = np.cumsum([0, *map(len, sections)])
    first, end, _ = (rows or slice(None)).indices(starts[-1])
    is_stan = "lp__" in layout.names
    if is_stan and (warmup := _saved_warmup(scanner.remarks)) > first:
        notices.append(f"dropped {min(warmup, end) - first} draws of saved warm-up")
        first = warmup
    if first >= end:
        raise ValueError("; ".join([f"none of its {starts[-1]} rows is left", *notices]))

    width = min(len(section.layout.places) for section in sections)
    data = np.concatenate([p[:, :width] for each in sections for p in each.pieces])[first:end]
    lines = np.concatenate([part for each in sections for part in each.lines])
    for section in sections:
        section.pieces.clear()
    starts = starts[(first < starts) & (starts < end)] - first
    clocks = zip([] if is_stan else layout.clocks, data[:, count:].T, strict=False)
    for place, times in clocks:
        clock = layout.names[place]
        if is_time(clock) or counts_time(times):
            label = f"column {clock}" if clock.isdigit() else repr(clock)
            kept, spacing = by_time(label, times, starts, lines[first:end], notices, first)
            break
    else:
        kept, spacing = by_content(data, lines[first:end], notices)
        if len(starts) and len(kept) == len(data):
            notices.append(
                f"its header comes again before row {first + starts[0]}, and no time column shows "
                "whether the rows continue each other; choose a part with rows="
            )
    names = tuple(layout.names[place] for place in layout.chosen)
    return StoredTable(data[kept, None, :count], spacing, clock if spacing else None, names)


def _saved_warmup(remarks: dict[str, int]) -> int:
    """How many of Stan's draws precede the end of its adaptation."""
    for remark, rows_before in remarks.items():
        if "Adaptation terminated" in remark:
            return rows_before
    found = (re.match(r"#\s*(\w+)\s*=\s*(\w+)", remark) for remark in remarks)
    settings = {each[1]: each[2].lower() for each in found if each}
    if (
        settings.get("save_warmup") not in ("1", "true")
        or settings.get("algorithm") == "fixed_param"
    ):
        return 0
    draws = int(settings.get("num_warmup", settings.get("warmup", 0)))
    return math.ceil(draws / int(settings.get("thin", 1)))


def _side_by_side(files: list[Path], tables: list[StoredTable]) -> StoredTable:
    first = tables[0]
    for path, table in zip(files, tables, strict=True):
        # Rounded times give spacings that differ a little.
        if not math.isclose(table.spacing or 0, first.spacing or 0, rel_tol=0.01):
            raise ValueError(
                f"paths must name files with one spacing, found {first.spacing} in {files[0]} and "
                f"{table.spacing} in {path}"
            )
    if len(tables) == 1:
        return first
    lengths = [len(table.values) for table in tables]
    if (length := min(lengths)) < max(lengths):
        warn(
            f"the files have up to {max(lengths)} rows, and were cut to the {length} of "
            f"{files[lengths.index(length)]}; to use all, merge their results"
        )
    values = np.concatenate([table.values[:length] for table in tables], 1)
    return replace(first, values=values)
