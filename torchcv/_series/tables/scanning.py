"""Sorts a file's lines into headers, rows and the rest, and gathers the chosen columns."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .columns import Column, ColumnPlaces, has_all, is_time, layout_of
from .dialect import Dialect, uncommented

# A last line without an end is compared with so many before it.
_RECENT = 20
_LONGEST_QUOTE = 60
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_AXIS = re.compile(r'@\s*xaxis\s+label\s+"(.*)"')
_NO_HEADER = re.compile(r"\s*(?:@|# (?:Fix print output|Time-averaged data) for fix)")
_NO_SERIES = {
    "Number-of-": "it holds a block of rows for each step, as from fix ave/chunk, ave/correlate or "
    "ave/time in mode vector, and not a series",
    "ITEM: TIMESTEP": "it is a LAMMPS dump: load it with MDAnalysis or ASE, for from_positions",
}


@dataclass
class Section:
    """The rows below one header, in pieces, with the number of each one's line."""

    layout: ColumnPlaces
    preamble: list[str]
    pieces: list[np.ndarray] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(map(len, self.lines))


class Scanner:
    """Reads a table whose header may come again, as where files were joined.

    Attributes:
        remarks: the comments among the rows, each with the number of rows before it.
    """

    def __init__(self, dialect: Dialect, columns: Sequence[Column], notices: list[str]) -> None:
        self.dialect, self.columns, self.notices = dialect, columns, notices
        self.sections: list[Section] = []
        self.remarks: dict[str, int] = {}
        self._line, self._count = 0, 0
        # Whether the next row belongs to the last section.
        self._within = False
        self._text: list[str] = []
        self._faults: list[str] = []
        self._skipped: list[str] = []
        self._rows: list[list[float]] = []
        self._recent: deque[str] = deque(maxlen=_RECENT)

    def feed(self, lines: list[str], ended: bool) -> None:
        if not ended and self._within and self._is_cut(lines[0]):
            self.notices.append(f"dropped line {self._line + 1}, the last, which is cut short")
            return
        if self._within and not self._text:
            rows = self.dialect.parse(lines, self.sections[-1].layout.places)
            if rows is not None:
                self._store(rows, self._line + 1 + np.arange(len(rows)))
                self._line, self._count = self._line + len(rows), self._count + len(rows)
                self._recent.extend(lines[-_RECENT:])
                return
        for line in lines:
            self._line += 1
            self._take(line)
        self._flush()

    def finish(self) -> list[Section]:
        self._drop_faults()
        if not self.sections:
            raise ValueError("it holds no rows of numbers")
        return self.sections

    def _take(self, line: str) -> None:
        dialect, text = self.dialect, uncommented(line)
        fields = dialect.fitted(dialect.split(text))
        if not any(fields):
            if line.strip(' \t,;|"'):
                self._text.append(line)
                self.remarks.setdefault(line.strip(), self._count)
            return
        # A row has more than half of the usual numbers, and anything else is a title or a fault.
        numbers = sum(map(dialect.is_number, fields))
        if (
            len(fields) != dialect.width
            or 2 * numbers <= sum(dialect.numeric)
            or self._is_index(fields)
        ):
            if self.sections and line not in self.sections[0].preamble and not self._header([line]):
                self._faults.append(self._misfit(text, len(fields)))
            elif not self.sections and numbers == len(fields) != dialect.width:
                self._skipped.append(self._misfit(text, len(fields)))
            self._text.append(line)
            return
        if self._text or not self._within:
            self._resume()
        layout = self.sections[-1].layout
        for place in layout.places:
            if not dialect.is_number(fields[place]):
                self._faults.append(
                    f"line {self._line} has {fields[place]!r} in the column "
                    f"{layout.names[place]!r}, where a number is expected"
                )
                self._text.append(line)
                return
        self._add(fields, line)

    def _is_index(self, fields: list[str]) -> bool:
        """Whether this is the header that pandas gives to columns without names."""
        numbered = [field for field in fields if field]
        return (
            not self.sections
            and len(numbered) > 1
            and numbered == [*map(str, range(len(numbered)))]
        )

    def _misfit(self, text: str, count: int) -> str:
        quoted = f"line {self._line}, {text.strip()[:_LONGEST_QUOTE]!r},"
        if text.strip() == "&":
            return f"{quoted} ends one set of data"
        if count == self.dialect.width:
            return f"{quoted} lacks the numbers that the other rows have"
        return f"{quoted} has {count} fields where the other rows have {self.dialect.width}"

    def _resume(self) -> None:
        """At a row that follows anything else."""
        if not self.sections:
            for sign, cause in _NO_SERIES.items():
                if any(sign in line for line in self._text):
                    raise ValueError(cause)
            self._open(layout := self._first_header())
            if self._skipped:
                self.notices.append(
                    f"skipped {len(self._skipped)} lines of numbers above the rows: {self._skipped[0]}"
                )
            for name, numeric in zip(layout.names, self.dialect.numeric, strict=True):
                if (
                    is_time(name)
                    and not numeric
                    and not any(is_time(layout.names[k]) for k in layout.clocks)
                ):
                    self.notices.append(f"{name!r} holds no plain numbers, so it was not checked")
        elif names := self._header(self._text):
            self._drop_faults()
            layout = self.sections[0].layout
            moved = [names.index(layout.names[place]) for place in layout.places]
            chosen, clocks = moved[: len(layout.chosen)], moved[len(layout.chosen) :]
            self._open(layout if names == layout.names else ColumnPlaces(names, chosen, clocks))
        elif self._faults:
            raise ValueError(f"{self._faults[0]}, and more rows follow")
        self._text = []

    def _first_header(self) -> ColumnPlaces:
        lines = [line for line in reversed(self._text) if not _NO_HEADER.match(line)]
        if names := _legends(self._text, self.dialect.width):
            return layout_of(names, self.columns, self.dialect)
        found = [names for line in lines if (names := self.dialect.names(line))]
        # A title or a line of units may have as many words as the header.
        layouts = [
            layout_of(n, self.columns, self.dialect) for n in found if has_all(n, self.columns)
        ]
        if layouts:
            return max(layouts, key=lambda layout: len(layout.clocks))
        return layout_of(found[0] if found else None, self.columns, self.dialect)

    def _header(self, lines: list[str]) -> list[str] | None:
        """The names of the first section, if they come again in any order."""
        known = self.sections[0].layout.names
        for line in lines:
            names = self.dialect.names(line)
            if names and sorted(names) == sorted(known):
                return names
            if names and self.dialect.width > 1 and names[0] == known[0] and _is_name(known[0]):
                raise ValueError(f"near line {self._line} its columns change to {names}")
        again = [line for line in lines if line.startswith("# Fix print output")]
        return known if again else _legends(lines, self.dialect.width)

    def _open(self, layout: ColumnPlaces) -> None:
        self._flush()
        self.sections.append(Section(layout, self._text))
        self._within, self._text = True, []

    def _drop_faults(self) -> None:
        """What follows a section's last row does it no harm."""
        faults = [fault for fault in self._faults if not fault.endswith("set of data")]
        if faults:
            more = f", and {len(faults) - 1} more lines after it" * (len(faults) > 1)
            self.notices.append(f"dropped what may be a cut line or a footer: {faults[0]}{more}")
        self._faults = []

    def _add(self, fields: list[str], line: str) -> None:
        numbers = (self.dialect.number(fields[place]) for place in self.sections[-1].layout.places)
        self._rows.append([self._line, *numbers])
        self._recent.append(line)
        self._count += 1

    def _flush(self) -> None:
        if self._rows:
            rows, self._rows = np.array(self._rows), []
            self._store(rows[:, 1:], rows[:, 0].astype(int))

    def _store(self, rows: np.ndarray, lines: np.ndarray) -> None:
        self.sections[-1].pieces.append(rows)
        self.sections[-1].lines.append(lines)

    def _is_cut(self, line: str) -> bool:
        """An editor may leave out the last line's end, so the last number must look cut too."""
        dialect = self.dialect
        *earlier, own = (dialect.split(uncommented(each)) for each in (*self._recent, line))
        if not earlier or not own or not dialect.is_number(own[0]):
            return False
        if len(own) != len(earlier[-1]):
            return len(own) < len(earlier[-1])
        last, others = own[-1], [row[-1] for row in earlier if dialect.is_number(row[-1])]
        if not others or not dialect.is_number(last):
            return bool(others)
        # A number that has lost its exponent is far too large.
        largest = max(abs(dialect.number(other)) for other in others)
        shortest = min(len(other.lstrip("+-")) for other in others)
        return len(last.lstrip("+-")) < shortest or abs(dialect.number(last)) > 10 * largest > 0


def _is_name(word: str) -> bool:
    return word[:1].isalpha()


def _legends(lines: list[str], width: int) -> list[str] | None:
    """The names in an .xvg file."""
    labels = [found[1] for line in lines if (found := _AXIS.match(line.strip()))]
    names = dict(enumerate(labels[:1]))
    legends = (found for line in lines if (found := _LEGEND.match(line.strip())))
    names |= {int(found[1] or found[2]) + 1: found[3].strip() for found in legends}
    return [names.get(place, str(place)) for place in range(width)] if names else None
