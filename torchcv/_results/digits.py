"""A number beside its error, with the digits that mean something."""

from __future__ import annotations

import math
import re
from typing import Any

# An error is known to about two digits, and a float64 to fifteen.
_ERROR_DIGITS, _MOST_DIGITS = 2, 15
# Of a value with no error, and of one whose error has no bound.
_EXACT_DIGITS, _UNBOUNDED_DIGITS = 7, 3
# Sizes and decimal places that read well without an exponent.
_PLAIN_SIZES, _MOST_DECIMALS = (1e-3, 1e6), 9
_SPEC = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>[1-9]\d*)?(?P<rest>.*)", re.DOTALL
)


def _exponent(number: float, digits: int = _MOST_DIGITS) -> int:
    """The power of ten of its first digit, once it is rounded to so many."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def with_error(value: float, error: float, beside: float = 0) -> tuple[str, str]:
    """Both rounded to the error's second digit, in the notation that suits numbers `beside` them."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        digits = _UNBOUNDED_DIGITS if error else _EXACT_DIGITS
        return f"{value + 0.0:.{digits}g}", f"{error:.{_ERROR_DIGITS}g}"
    error_place = _exponent(error, _ERROR_DIGITS) - _ERROR_DIGITS + 1
    place = max(error_place, _exponent(value) - _MOST_DIGITS + 1) if value else error_place
    # Adding zero drops the sign of a negative zero.
    value, error = round(value, -place) + 0.0, round(error, -error_place)
    low, high = _PLAIN_SIZES
    if low <= max(abs(value), error, beside) < high and -error_place <= _MOST_DECIMALS:
        return f"{value:.{max(0, -place)}f}", f"{error:.{max(0, -place)}f}"
    text = f"{value:.{_exponent(value) - place}e}" if value else "0"
    return text, f"{error:.{_ERROR_DIGITS - 1}e}"


def formatted(value: float, error: float, spec: str) -> str:
    """As `format` would: the width is that of both numbers, and the sign is the value's alone."""
    parts = _SPEC.fullmatch(spec)
    assert parts is not None
    align, sign, width, rest = parts.groups("")
    if rest:
        left, right = format(value, sign + rest), format(error, rest)
        if 0 < error < math.inf and not re.search("[1-9]", right):
            # An error never reads as zero.
            right = "1".join(right.rsplit("0", 1))
    else:
        left, right = with_error(value, error)
        left = left if left.startswith("-") else sign.strip("-") + left
    return format(f"{left} ± {right}", (align or ">") + width)


def rough(number: float, digits: int = _ERROR_DIGITS) -> str:
    """To so many digits, with no exponent for thousands."""
    return f"{float(f'{number:.{digits}g}'):g}"


def told_apart(labels: list[Any]) -> list[str]:
    """Numbers, or lists of them, with the fewest digits from four at which all that differ do."""

    def text(label: Any, digits: int) -> str:
        if isinstance(label, list):
            return f"[{', '.join(text(each, digits) for each in label)}]"
        return rough(label, digits) if digits <= 6 else f"{label:.{digits}g}"

    different = len(set(map(str, labels)))
    attempts = ([text(label, digits) for label in labels] for digits in range(4, 18))
    return next(texts for texts in attempts if len(set(texts)) >= different)


def labels_apart(ticks: list[float]) -> list[str]:
    """Evenly spaced round numbers, each in full, with just the digits that tell them apart."""
    if len(ticks) < 2 or ticks[0] == ticks[1]:
        return [f"{tick:g}" for tick in ticks]
    place = _exponent(ticks[1] - ticks[0], _ERROR_DIGITS)
    ticks, (low, high) = [round(tick, -place) + 0.0 for tick in ticks], _PLAIN_SIZES
    if low <= max(map(abs, ticks)) < high:
        return [f"{tick:.{max(0, -place)}f}" for tick in ticks]
    return [f"{tick:.{max(0, _exponent(tick) - place)}e}" if tick else "0" for tick in ticks]
