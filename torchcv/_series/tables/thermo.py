"""The thermo output in a LAMMPS log, which lies among commands and reports, run by run."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from .columns import Column, has_all, layout_of, listed
from .dialect import Dialect
from .scanning import Scanner, Section

_OPENS = ("Per MPI rank memory", "Memory usage per processor")
_CLOSES = "Loop time of"
_BANNER = "LAMMPS ("
# After one of these, the next run samples another ensemble.
_CHANGES = re.compile(
    r"\s*(?:unfix|velocity|timestep|change_box|Minimization|fix\s+\S+\s+\S+\s+(?!ave/|print)\S)"
)
# A last run with less than this share of the longest one's rows only tidies up.
_LEAST_SHARE = 0.1


def is_log(lines: list[str]) -> bool:
    return any(line.startswith((_BANNER, _CLOSES, *_OPENS)) for line in lines)


class LogScanner(Scanner):
    """A section is a run that has the chosen columns."""

    def __init__(self, columns: Sequence[Column], notices: list[str]) -> None:
        super().__init__(Dialect(), columns, notices)
        self._names: dict[str, None] = {}
        self._expects_header = False

    def finish(self) -> list[Section]:
        if sections := [section for section in self.sections if len(section)]:
            return sections
        if not self._names or self.sections:
            raise ValueError(
                "it is a LAMMPS log without rows of thermo output; thermo_style must be one or "
                "custom, and not multi or yaml"
            )
        raise ValueError(
            f"columns must be among those of one run, found {list(self.columns)}; its runs have "
            f"{listed(list(self._names))}"
        )

    def _take(self, line: str) -> None:
        fields = line.split()
        if not fields:
            return
        is_header = all(field[0].isalpha() for field in fields) and not fields[0].endswith(":")
        if line.startswith((_BANNER, _CLOSES, *_OPENS)):
            self._within, self._expects_header = False, line.startswith(_OPENS)
        elif is_header and (self._expects_header or fields[0] == "Step"):
            self._flush()
            self._names |= dict.fromkeys(fields)
            self._within = self._expects_header = False
            self.dialect = Dialect(numeric=(True,) * len(fields))
            if has_all(fields, self.columns):
                self._open(layout_of(fields, self.columns, self.dialect))
        elif not self._within:
            if _CHANGES.match(line):
                self._text.append(line)
        # Warnings and the reports of fixes come between the rows.
        elif len(fields) == self.dialect.width and all(map(self.dialect.is_number, fields)):
            self._add(fields, line)


def production(runs: list[Section], notices: list[str]) -> list[Section]:
    """The last runs that continue each other in one ensemble, with the same output."""
    groups = [[runs[0]]]
    for run in runs[1:]:
        last = groups[-1][-1]
        strides = {_stride(each) for each in (*groups[-1], run)} - {None}
        if run.preamble or run.layout.names != last.layout.names or len(strides) > 1:
            groups.append([])
        groups[-1].append(run)
    sizes = [sum(map(len, group)) for group in groups]
    taken = max(k for k, size in enumerate(sizes) if size >= _LEAST_SHARE * max(sizes))
    if len(groups) > 1:
        ends = np.cumsum([0, *sizes])
        notices.append(
            f"its runs differ in their fixes or their output, so only rows {ends[taken]} to "
            f"{ends[taken + 1] - 1} of {ends[-1]} were read, from line "
            f"{groups[taken][0].lines[0][0]} on; choose others with rows="
        )
    return groups[taken]


def _stride(run: Section) -> float | None:
    steps = np.diff(run.pieces[0][:, len(run.layout.chosen)])
    # The first and last rows of a run may be off the grid.
    inner = steps[1:-1] if len(steps) > 2 else steps
    counts_steps = run.layout.names[run.layout.clocks[0]] == "Step"
    return float(np.median(inner)) if counts_steps and len(inner) else None
