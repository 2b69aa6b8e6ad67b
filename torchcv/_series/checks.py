"""What is asked of any stored series, whatever is then computed from it."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from .._foundation.warning import warn
from .artefacts import artefact_warnings
from .blocks import summarise
from .outliers import variance_warnings
from .reading import Series
from .replicas import replica_warnings
from .stationarity import stationarity_warnings

# A warning names no more, since each of many components may have warnings of its own.
_MOST_WARNINGS = 8


@torch.no_grad()
def data_warnings(series: Series) -> list[str]:
    whole = series.unpooled()
    blocks = summarise(whole)
    checks = (artefact_warnings, replica_warnings, variance_warnings, stationarity_warnings)
    return [warning for check in checks for warning in check(whole, blocks)]


def too_short(series: Series, window: int) -> str:
    whole, advice = series.unpooled(), "run it for longer"
    if whole.replicas > whole.length:
        advice += ", and check that time is the first axis"
    elif whole.replicas > 1:
        advice += ", and check that no replica has a trend or a mean of its own"
    return (
        f"the series is too short for its correlation time ({whole.length} points, beside a "
        f"window of {window} or more), and may hide a slow tail: {advice}"
    )


def announce(call: str, quantity: str, warnings: Sequence[str]) -> None:
    if warnings:
        warn(f"{call} cannot vouch for {quantity}: {'; '.join(warnings[:_MOST_WARNINGS])}")
