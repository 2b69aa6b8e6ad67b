"""How a table separates its fields and writes its numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NUMBER = r"[-+]?(?:(?:\d+{0}?\d*|{0}\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
_NUMBERS = {mark: re.compile(_NUMBER.format(re.escape(mark)), re.I | re.A) for mark in ".,"}
# A field in quotes, or a word with the unit that follows it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_COMMENT = re.compile(r'^\s*(?:[#@!]|//|%(?!\w+,))|(?<![",;])#(?![^"]*"(?:[,;\t]|$))')
_SWAP_MARKS = str.maketrans(",.", ".,")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SAMPLE = 40


class Dialect(NamedTuple):
    """The form of a table's rows.

    Attributes:
        delimiter: None for any white space.
        mark: the decimal mark.
        numeric: for each field of a row, whether it holds a number.
    """

    delimiter: str | None = None
    mark: str = "."
    numeric: tuple[bool, ...] = ()

    @property
    def width(self) -> int:
        return len(self.numeric)

    def split(self, line: str) -> list[str]:
        if self.delimiter is None:
            return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
        fields = line.split(self.delimiter)
        if '"' in line:
            fields = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [field.strip() for field in fields]

    def names(self, line: str) -> list[str] | None:
        """If the line could be the header."""
        line = re.sub(r"^\s*(?:#! FIELDS|[#%!]+|//) *", "", line)
        words = [a or b for a, b in _WORD.findall(line)]
        others = (re.split(apart, line.strip()) for apart in (r"\s*[,;]\s*", r"\s{2,}|\t"))
        for names in (self.split(line), words, *others):
            if len(names := self.fitted(names)) == self.width and any(names):
                return names
        return None

    def fitted(self, fields: list[str]) -> list[str]:
        """Whether or not the line ends in delimiters."""
        if len(fields) > self.width:
            return fields if any(fields[self.width :]) else fields[: self.width]
        return (
            fields
            if any(self.numeric[len(fields) :])
            else [*fields, *[""] * self.width][: self.width]
        )

    def is_number(self, field: str) -> bool:
        return _NUMBERS[self.mark].fullmatch(field) is not None

    def number(self, field: str) -> float:
        return float(field.replace(",", ".").lower().replace("d", "e"))

    def parse(self, lines: list[str], places: Sequence[int]) -> np.ndarray | None:
        """Those columns, at the speed of NumPy's parser, if each line is a plain row."""
        if self.delimiter == self.mark or not lines[0].strip():
            return None
        if self.mark == ",":
            lines = "\n".join(lines).translate(_SWAP_MARKS).split("\n")
        # With a field for every column, NumPy checks each row's length too.
        wanted = set(places)
        kinds = np.dtype([("", "f8" if k in wanted else "U1") for k in range(self.width)])
        try:
            rows = np.loadtxt(lines, kinds, None, self.delimiter, ndmin=1, quotechar='"')
        except ValueError:
            return None
        # It skips empty lines, and would take a row that is commented out for one with a label.
        if len(rows) < len(lines) or (0 not in wanted and (rows["f0"] == "#").any()):
            return None
        return np.stack([rows[f"f{place}"] for place in places], 1)


def uncommented(line: str) -> str:
    found = _COMMENT.search(line)
    return line[: found.start()] if found else line


def sniff(lines: list[str]) -> Dialect | None:
    """The dialect under which most of the last lines' fields are numbers."""
    texts = [text for line in lines if (text := uncommented(line)).strip(' \t,;|"&')]
    sample = [text for text in texts if re.search(r"\d", text)][-_SAMPLE:]
    best, best_score = None, (0.0, 0)
    for delimiter in (";", "\t", ",", "|", None):
        for mark in ".,":
            dialect = Dialect(delimiter, mark)
            rows = [dialect.split(text) for text in sample]
            width = next(iter(Counter(map(len, reversed(rows))).most_common(1)), (0,))[0]
            if delimiter and width < 2:
                continue
            rows = [row for row in rows if len(row) == width]
            numbers = np.array([list(map(dialect.is_number, row)) for row in rows])
            share = numbers.sum() / max(sum(bool(field) for row in rows for field in row), 1)
            score = share * len(rows), int(numbers.sum())
            if score > best_score:
                numeric = tuple((2 * numbers.sum(0) >= len(rows)).tolist())
                best, best_score = dialect._replace(numeric=numeric), score
    return best and _unambiguous(best, sample, texts[0])


def _unambiguous(dialect: Dialect, sample: list[str], first: str) -> Dialect:
    rows = [dialect.split(text) for text in sample]
    if dialect.mark == ",":
        marked = [f for row in rows for f in row if "," in f and dialect.is_number(f)]
        if all(_GROUPED.fullmatch(field) for field in marked):
            raise ValueError(
                f"the comma in {marked[0]!r} may mark decimals or thousands: save the numbers "
                "with decimal points, and without separators"
            )
    pairs = [text for text in sample if re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", text)]
    if dialect.delimiter == "," and 2 * len(pairs) > len(sample):
        if not re.search(r"[^\W\deE]", first):
            raise ValueError(
                f"{pairs[0]!r} may be one number with a decimal comma, or two: add a header that "
                "names the columns"
            )
        if "," not in first:
            return Dialect(None, ",", (True,))
    return dialect
