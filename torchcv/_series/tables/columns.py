"""Finds the columns that were asked for, and those that may count time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from .dialect import Dialect

Column = str | int
_TIME = re.compile(
    r"(?:v_)?(?:(?:time_?)?steps?|time|t|iter(?:ation)?|frame)(?:\s*[(\[/].*|_[a-z]?s)?", re.I
)
_MOST_LISTED = 60


class ColumnPlaces(NamedTuple):
    """Where the columns lie in a row.

    Attributes:
        names: of all its fields, which are their numbers if there is no header.
        clocks: the columns that may count time, the likeliest first.
    """

    names: list[str]
    chosen: list[int]
    clocks: list[int]

    @property
    def places(self) -> list[int]:
        return self.chosen + self.clocks


def layout_of(names: list[str] | None, columns: Sequence[Column], dialect: Dialect) -> ColumnPlaces:
    chosen = [_place(column, names, dialect.width) for column in columns]
    names = names or [str(place) for place in range(dialect.width)]
    named = [place for place, name in enumerate(names) if _TIME.fullmatch(name)]
    clocks = [place for place in dict.fromkeys([*named, 0]) if dialect.numeric[place]]
    return ColumnPlaces(names, chosen, clocks)


def has_all(names: list[str], columns: Sequence[Column]) -> bool:
    return all(
        _matches(column, names) if isinstance(column, str) else -len(names) <= column < len(names)
        for column in columns
    )


def is_time(name: str) -> bool:
    """Whether the name can mean nothing else, as T can."""
    return (
        len(name) > 3 and name[:2] not in ("T ", "T(", "T[", "T/") and bool(_TIME.fullmatch(name))
    )


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def _matches(column: str, names: list[str]) -> list[int]:
    exact = [place for place, name in enumerate(names) if name == column]
    wanted = column.strip().casefold()
    return exact or [place for place, name in enumerate(names) if name.casefold() == wanted]


def _place(column: Column, names: list[str] | None, width: int) -> int:
    if isinstance(column, int):
        if not -width <= column < width:
            raise ValueError(
                f"columns must lie between 0 and {width - 1}, found {column}"
                + (f"; it has {listed(names)}" if names else "")
            )
        return column % width
    if names is None:
        raise ValueError(
            f"no header names its {width} columns, so columns must be numbers from 0 to "
            f"{width - 1}, found {column!r}"
        )
    places = _matches(column, names)
    if not places:
        raise ValueError(f"columns must be among {listed(names)}, found {column!r}")
    if len(places) > 1:
        raise ValueError(f"{column!r} names the columns {places}: choose one by its number")
    return places[0]
