"""The lines of a file, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_BLOCK_BYTES = 2**18
# So much of a file shows its encoding, or by its control characters that it has none.
_OPENING, _MOST_CONTROLS = 4096, 8
_CONTROLS = re.compile(r"[\0-\x08\x0e-\x19]")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A crash leaves zeros, and joined files a byte-order mark in the middle.
_PLAIN = {"\0": "", "\x1a": "", "\ufeff": "", "\u200b": "", "−": "-", "\xa0": " "}


def blocks_of_lines(path: Path, notices: list[str]) -> Iterator[tuple[list[str], bool]]:
    """Each with whether its last line has an end. One that has none comes alone."""
    rest, decoder = "", None
    for data in _blocks_of_bytes(path, notices):
        if decoder is None:
            characters = codecs.getincrementaldecoder(_encoding(data))("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
            text = decoder.decode(data)
            if len(_CONTROLS.findall(text[:_OPENING].rstrip("\0"))) > _MOST_CONTROLS:
                raise ValueError(
                    "it is not text: export it as a table first, such as with `gmx energy` from "
                    "an .edr file, or as CSV from a spreadsheet"
                )
        else:
            text = decoder.decode(data)
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
        *lines, rest = (rest + text).split("\n")
        if lines:
            yield lines, True
    if decoder is not None and rest:
        yield [rest], decoder.decode(b"", final=True) == "\n"


def _blocks_of_bytes(path: Path, notices: list[str]) -> Iterator[bytes]:
    with path.open("rb") as raw:
        start = raw.peek(8)
        opener = next((each for magic, each in _OPENERS.items() if start.startswith(magic)), None)
        file, data = opener(raw) if opener else raw, b""
        try:
            # Unlike read, this loses nothing when the next piece turns out to be missing.
            while piece := file.read1(_BLOCK_BYTES):
                data += piece
                if len(data) >= _BLOCK_BYTES:
                    yield data
                    data = b""
        except EOFError:
            notices.append("its compressed data end early, and were read as far as they go")
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"it is damaged: {error}") from None
        if data:
            yield data


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    start = start[:_OPENING].rstrip(b"\0")
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 0.9 * len(high_bytes) < high_bytes.count(0) <= 0.5 * len(start):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
