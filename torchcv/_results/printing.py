"""A result as text, and as a table for notebooks. Its error is always stderr + bias."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .complex_values import parts_of
from .digits import formatted, rough, told_apart, with_error
from .record import Record, evidence_of, fields_of_f, has_fixed_settings, origins_of

# Beyond these, the middle is left out.
_MOST_BLOCKS, _MOST_ROWS, _MOST_COLUMNS, _MOST_POINTS = 6, 12, 6, 40
# A longer vector is written downwards.
_LONGEST_ROW = 4
_GAP = "…"
_TABLE_STYLE = ' style="margin-left: 0; white-space: nowrap; text-align: right"'
# A value and its error, or those of a real and then of an imaginary part.
Entry = tuple[float, ...] | None
Writer = Callable[[Entry], tuple[str, str]]


class _Block(NamedTuple):
    """A matrix of values and errors under an index. None stands for what is left out."""

    title: str
    rows: list[int | None]
    columns: list[int | None]
    cells: list[list[Entry]]


def value_and_error(record: Record) -> Tensor:
    """Of each part, along a new last axis, on the host."""
    columns = [x for part in parts_of(record) for x in (part.value, part.stderr + part.bias)]
    return torch.stack(columns, -1).detach().cpu()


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


def _writer(numbers: Tensor, spec: str = "") -> Writer:
    """From a cell to what stands before and after the point at which a column is aligned."""
    largest = float(numbers[..., ::2].nan_to_num(0, 0, 0).abs().max()) if numbers.numel() else 0

    def write(cell: Entry) -> tuple[str, str]:
        if cell is None:
            return _GAP, ""
        if len(cell) > 2:
            real, imag = ("".join(write(part)) for part in (cell[:2], cell[2:]))
            return f"({real})", f" + ({imag})i"
        if spec:
            return formatted(cell[0], cell[1], spec), ""
        value, error = with_error(cell[0], cell[1], largest)
        return value, f" ± {error}"

    return write


def _aligned(column: Sequence[tuple[str, str]]) -> list[str]:
    left, right = (max(map(len, side)) for side in zip(*column, strict=True))
    return [value.rjust(left) + error.ljust(right) for value, error in column]


def unconverged(record: Record) -> Tensor:
    """For each entry, on the host."""
    runs, numbers = origins_of(record)
    return torch.tensor([not run["converged"] for run in runs])[numbers]


def _labelled_columns(record: Record, spec: str = "") -> list[tuple[str, list[tuple[str, str]]]]:
    """The headings and cells of a table with a row for each combination of labels."""
    numbers, count = value_and_error(record), len(record.axes)
    points, entries = record.value.shape[:count], record.value.shape[count:]
    rows = [
        None if row is None else tuple(map(int, np.unravel_index(row, points)))
        for row in _shown(math.prod(points), _MOST_POINTS)
    ]

    def column(cell: Callable[[tuple[int, ...]], tuple[str, str]]) -> list[tuple[str, str]]:
        return [(_GAP, "") if row is None else cell(row) for row in rows]

    columns = []
    for number, (name, values) in enumerate(record.axes):
        labels = told_apart(values.tolist())
        columns.append((name, column(lambda row: (labels[row[number]], ""))))  # noqa: B023
    parts = ["real", "imag"] if record.value.is_complex() else [""]
    for place in _shown(math.prod(entries), _MOST_COLUMNS // len(parts)):
        if place is None:
            columns.append((_GAP, [(_GAP, "")] * len(rows)))
            continue
        index = list(map(int, np.unravel_index(place, entries)))
        cells = numbers.reshape(*points, -1, len(parts), 2)[..., place, :, :]
        for part, own in zip(parts, cells.unbind(-2), strict=True):
            write, heading = _writer(own, spec), str(index) * (math.prod(entries) > 1)
            written = column(lambda row: write(tuple(own[row].tolist())))  # noqa: B023
            columns.append((f"{heading} {part}".strip() or "result", written))
    doubted = unconverged(record).reshape(*points, -1).any(-1)
    if doubted.any() and not doubted.all():
        columns.append(("", column(lambda row: ("", "NOT CONVERGED" * bool(doubted[row])))))
    return columns


def _labelled_table(record: Record, spec: str) -> str:
    columns = []
    for heading, cells in _labelled_columns(record, spec):
        width = max(len(heading), len((texts := _aligned(cells))[0]))
        columns.append([text.rjust(width) for text in (heading, *texts)])
    return "\n".join("   ".join(row).rstrip() for row in zip(*columns, strict=True))


def table(record: Record, spec: str = "") -> str:
    numbers = value_and_error(record)
    if not numbers.numel():
        return f"no entries, shape {tuple(record.value.shape)}"
    if record.axes:
        return _labelled_table(record, spec)
    write, lines = _writer(numbers, spec), []
    for block in _blocks(numbers):
        if block is None:
            lines.append(_GAP)
            continue
        columns = map(_aligned, zip(*(map(write, row) for row in block.cells), strict=True))
        rows = ("   ".join(row) for row in zip(*columns, strict=True))
        lines += [block.title] * bool(block.title) + [row if spec else row.rstrip() for row in rows]
    return "\n".join(lines)


def _span(numbers: Tensor) -> str:
    known = numbers.detach()[~numbers.isnan()] if not numbers.isnan().all() else numbers
    low, high = (rough(float(end), 3) for end in known.aminmax())
    return low if low == high else f"{low} to {high}"


def _error_in_words(record: Record) -> str:
    """Of the entry whose error is the largest."""
    worst = int((record.stderr + record.bias).nan_to_num(-1, math.inf).argmax())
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


def _html_table(headings: Sequence[object], rows: Iterable[str], caption: str = "") -> str:
    """Each of the `rows` is its cells' markup."""
    head = _tag("thead", _tag("tr", *(_leaf("th", heading) for heading in headings)))
    body = _tag("tbody", *(_tag("tr", row) for row in rows))
    top = _leaf("caption", caption) * bool(caption) + head * bool(headings)
    return _tag("table", top, body, attributes=_TABLE_STYLE)


def _html_cells(cells: Iterable[tuple[str, str]]) -> str:
    return "".join(_leaf("td", "".join(cell)) for cell in cells)


def _block_html(block: _Block, write: Writer) -> str:
    left, top = ([_GAP if i is None else i for i in each] for each in (block.rows, block.columns))
    numbered = len(left) > 1
    rows = (
        _leaf("th", index) * numbered + _html_cells(map(write, row))
        for index, row in zip(left, block.cells, strict=True)
    )
    return _html_table([*[""] * numbered, *top] if len(top) > 1 else [], rows, block.title)


def _labelled_html(record: Record) -> str:
    headings, columns = zip(*_labelled_columns(record), strict=True)
    return _html_table(headings, map(_html_cells, zip(*columns, strict=True)))


def as_html(record: Record, title: str = "") -> str:
    numbers, left = value_and_error(record), ' style="text-align: left"'
    write = _writer(numbers)
    tables = (_GAP if block is None else _block_html(block, write) for block in _blocks(numbers))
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
        *([_labelled_html(record)] if record.axes and numbers.numel() else tables),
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
