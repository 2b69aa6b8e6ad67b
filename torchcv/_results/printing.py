"""A result as text, and as a table for notebooks. Its error is always stderr + bias."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .digits import formatted, rough, with_error
from .record import Record, evidence_of, fields_of_f, has_fixed_settings

# Beyond these, the middle is left out.
_MOST_BLOCKS, _MOST_ROWS, _MOST_COLUMNS = 6, 12, 6
# A longer vector is written downwards.
_LONGEST_ROW = 4
_GAP = "…"
Cell = tuple[float, float] | None


class _Block(NamedTuple):
    """A matrix of values and errors under an index. None stands for what is left out."""

    title: str
    rows: list[int | None]
    columns: list[int | None]
    cells: list[list[Cell]]


def value_and_error(record: Record) -> Tensor:
    """Along a new last axis, on the host."""
    return torch.stack([record.value, record.stderr + record.bias], -1).detach().cpu()


def _shown(size: int, most: int) -> list[int | None]:
    half = most // 2
    return [*range(size)] if size <= most else [*range(half), None, *range(size - half, size)]


def _blocks(numbers: Tensor) -> Iterator[_Block | None]:
    if numbers.ndim == 2 and len(numbers) > _LONGEST_ROW:
        numbers = numbers[:, None]
    numbers = numbers[(None,) * max(0, 3 - numbers.ndim)]
    *leading, height, width, _ = numbers.shape
    rows, columns = _shown(height, _MOST_ROWS), _shown(width, _MOST_COLUMNS)
    indices = list(itertools.product(*map(range, leading)))
    for place in _shown(len(indices), _MOST_BLOCKS):
        if place is None:
            yield None
            continue
        matrix = numbers[indices[place]]
        cells = [
            [None if i is None or j is None else tuple(matrix[i, j].tolist()) for j in columns]
            for i in rows
        ]
        yield _Block(str(list(indices[place])) if leading else "", rows, columns, cells)


def _writer(numbers: Tensor, spec: str = "") -> Callable[[Cell], tuple[str, str]]:
    """From a cell to what stands before and after the point at which a column is aligned."""
    largest = float(numbers[..., 0].nan_to_num(0, 0, 0).abs().max()) if numbers.numel() else 0

    def write(cell: Cell) -> tuple[str, str]:
        if cell is None or spec:
            return _GAP if cell is None else formatted(*cell, spec), ""
        value, error = with_error(*cell, largest)
        return value, f" ± {error}"

    return write


def table(record: Record, spec: str = "") -> str:
    numbers = value_and_error(record)
    if not numbers.numel():
        return f"no entries, shape {tuple(record.value.shape)}"
    write, lines = _writer(numbers, spec), []
    for block in _blocks(numbers):
        if block is None:
            lines.append(_GAP)
            continue
        columns = []
        for column in zip(*([write(cell) for cell in row] for row in block.cells), strict=True):
            left, right = (max(map(len, side)) for side in zip(*column, strict=True))
            columns.append([value.rjust(left) + error.ljust(right) for value, error in column])
        rows = ("   ".join(row) for row in zip(*columns, strict=True))
        lines += [block.title] * bool(block.title) + [row if spec else row.rstrip() for row in rows]
    return "\n".join(lines)


def _span(numbers: Tensor) -> str:
    low, high = (rough(float(end), 3) for end in numbers.detach().aminmax())
    return low if low == high else f"{low} to {high}"


def _error_in_words(record: Record) -> str:
    """Of the entry whose error is the largest."""
    worst = int((record.stderr + record.bias).argmax())
    noise, bias = (float(part.detach().flatten()[worst]) for part in (record.stderr, record.bias))
    if math.isinf(bias):
        return f"noise {rough(noise)}, bias unbounded"
    words = f"noise {rough(noise)}" + f" + bias {rough(bias)}" * bool(bias)
    if has_fixed_settings(record):
        return f"{words}, {'other biases' if bias else 'bias'} not measured"
    terms = (term for term in evidence_of(record).errors if not term.is_noise)
    sources = {term.name: float(term.size.flatten()[worst]) for term in terms}
    if bias > noise and len(sources) > 1:
        return f"{words}, mostly from the {max(sources, key=sources.__getitem__)}"
    return words


def summary(record: Record) -> str:
    """What matters, in one line."""
    words = [] if record.converged else ["NOT CONVERGED"]
    if record.value.numel():
        windows, of_f = evidence_of(record).windows, fields_of_f(record)
        words.append(_error_in_words(record))
        if record.time and not of_f:
            words.append(f"window {rough(record.time, 3) if windows is None else _span(windows)}")
        words += [f"{name.replace('_', ' ')} {_span(numbers)}" for name, numbers in of_f.items()]
        if not of_f:
            words.append(f"{record.replicas:,} replicas")
    return "; ".join(words + ["with a control"] * (record.control is not None))


def as_text(record: Record) -> str:
    return f"{table(record)}\n({summary(record)})"


def _tag(name: str, *inside: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{''.join(inside)}</{name}>"


def _leaf(name: str, text: object, attributes: str = "") -> str:
    """The one way in which text gets into the page."""
    return _tag(name, html.escape(str(text)), attributes=attributes)


def _html_table(block: _Block, write: Callable[[Cell], tuple[str, str]]) -> str:
    def heading(index: int | None) -> str:
        return _leaf("th", _GAP if index is None else index)

    numbered = len(block.rows) > 1
    rows = [
        _tag("tr", heading(index) * numbered, *(_leaf("td", "".join(write(cell))) for cell in row))
        for index, row in zip(block.rows, block.cells, strict=True)
    ]
    head = _tag("thead", _tag("tr", _leaf("th", "") * numbered, *map(heading, block.columns)))
    return _tag(
        "table",
        _leaf("caption", block.title) * bool(block.title),
        head * (len(block.columns) > 1),
        _tag("tbody", *rows),
        attributes=' style="margin-left: 0; white-space: nowrap; text-align: right"',
    )


def as_html(record: Record, title: str = "") -> str:
    numbers, left = value_and_error(record), ' style="text-align: left"'
    write = _writer(numbers)
    tables = (_GAP if block is None else _html_table(block, write) for block in _blocks(numbers))
    given = {"time": record.time, "replicas": record.replicas, **record.settings}
    settings = (
        _tag(
            "tr",
            _leaf("th", name, left),
            _leaf("td", rough(value, 4) if isinstance(value, float) else value, left),
        )
        for name, value in {**given, "control": record.control}.items()
        if value is not None
    )
    return _tag(
        "div",
        _leaf("strong", title) * bool(title),
        *tables,
        _leaf("p", summary(record)),
        *(_leaf("p", text, ' style="color: #d62728"') for text in evidence_of(record).warnings),
        _tag(
            "details",
            _leaf("summary", "settings"),
            _tag("table", *settings, attributes=' style="margin-left: 0"'),
        ),
        # Notebooks would typeset what stands between two dollar signs.
        attributes=' class="tex2jax_ignore mathjax_ignore"',
    )
