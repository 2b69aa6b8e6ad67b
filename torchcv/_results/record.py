"""The fields of a result, apart from all that can be done with them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from .evidence import Curve, ErrorTerm, Evidence, History

R = TypeVar("R", bound="Record")
# The fields that are shaped like the value.
ENTRYWISE = ("value", "stderr", "bias", "static", "variance")
# Infinitely many degrees of freedom count as so many, at which Student's law is the normal one.
MOST_FREEDOM = 1e9
# The metadata of a subclass's field that has one entry for each component of f, and no unit of ρ.
OF_F = {"of f": True}
# They run with the user's settings, and do not find out what those cost in accuracy.
_FIXED_ESTIMATORS = ("green-kubo", "half-einstein")


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    value: Tensor
    stderr: Tensor
    bias: Tensor
    static: Tensor
    variance: Tensor
    converged: bool
    time: float
    replicas: int
    settings: dict[str, Any] = field(default_factory=dict)
    history: History | None = None
    control: Any = None
    # Degrees of freedom of `stderr`; with few of them the interval must be wider.
    _freedom: float = float("inf")
    # None in what an earlier release stored.
    _evidence: Evidence | None = None


def fields_of_f(record: Record) -> dict[str, Tensor]:
    names = (each.name for each in dataclasses.fields(record) if each.metadata == OF_F)
    return {name: getattr(record, name) for name in names}


def has_fixed_settings(record: Record) -> bool:
    return record.settings.get("estimator") in _FIXED_ESTIMATORS


def evidence_of(record: Record) -> Evidence:
    """With the gaps filled from the other fields, as far as they go."""
    evidence, history = record._evidence or Evidence(), record.history
    named = {term.is_noise for term in evidence.errors}
    wholes = ErrorTerm("noise", record.stderr, True), ErrorTerm("bias", record.bias)
    return dataclasses.replace(
        evidence,
        integral=evidence.integral or (history and Curve(*history[:3])),
        errors=evidence.errors + tuple(term for term in wholes if term.is_noise not in named),
    )
