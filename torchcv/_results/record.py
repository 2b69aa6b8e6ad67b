"""The fields of a result, apart from all that can be done with them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .evidence import Curve, ErrorTerm, Evidence, History

R = TypeVar("R", bound="Record")
# The fields that are shaped like the value.
ENTRYWISE = ("value", "stderr", "bias", "static", "variance")
_OF_A_RUN = ("converged", "time", "replicas", "settings", "control", "_freedom", "_precedent")
# Infinitely many degrees of freedom count as so many, at which Student's law is the normal one.
MOST_FREEDOM = 1e9
# The metadata of a subclass's field that has one entry for each component of f, and no unit of ρ.
OF_F = {"of f": True}
# They run with the user's settings, and do not find out what those cost in accuracy.
_FIXED_ESTIMATORS = ("green-kubo", "half-einstein")


class Axis(NamedTuple):
    """What varies along an axis of a result. `values` has a row for each place, on the host."""

    name: str
    values: Tensor


class Provenance(NamedTuple):
    """Of a result from several runs: the fields of each run, and for each entry its run's number."""

    runs: tuple[dict[str, Any], ...]
    numbers: Tensor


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
    # Of the leading axes.
    axes: tuple[Axis, ...] = ()
    # The real and the imaginary part of a complex value.
    _parts: tuple[Record, Record] | None = None
    _origins: Provenance | None = None
    # What the planner has learnt, for a call that is given this result as `previous`.
    _precedent: Any = None


def precedent_of(record: Record) -> Any:
    return record._precedent


def with_precedent(record: R, precedent: Any) -> R:
    return dataclasses.replace(record, _precedent=precedent)


def axis_of(name: str, values: Any) -> Axis:
    return Axis(name, torch.as_tensor(values, dtype=torch.float64).detach().cpu().clone())


def labelled(record: R, name: str, values: Any) -> R:
    """With a name and values for its first axis."""
    axis = axis_of(name, values)
    assert len(axis.values) == len(record.value)
    return dataclasses.replace(record, axes=(axis,))


def origins_of(record: Record) -> Provenance:
    own = {name: getattr(record, name) for name in _OF_A_RUN}
    run = {**own, "warnings": evidence_of(record).warnings}
    return record._origins or Provenance((run,), torch.zeros(record.value.shape, dtype=torch.long))


def with_origins(record: R, origins: Provenance) -> R:
    """It answers for the runs that its entries are from, and has the settings of the last."""
    runs = [origins.runs[number] for number in origins.numbers.unique().tolist()]
    if not runs:
        return dataclasses.replace(record, _origins=origins)
    finished = [run for run in runs if run["replicas"]] or runs
    fields: dict[str, Any] = {name: finished[-1][name] for name in _OF_A_RUN} | {
        "converged": all(run["converged"] for run in runs),
        "replicas": sum(run["replicas"] for run in runs),
        "settings": dict(finished[-1]["settings"]),
        "_freedom": min(run["_freedom"] for run in runs),
    }
    warnings = tuple(dict.fromkeys(text for run in runs for text in run["warnings"]))
    evidence = dataclasses.replace(record._evidence or Evidence(), warnings=warnings)
    several = origins if len(runs) > 1 else None
    return dataclasses.replace(record, **fields, _evidence=evidence, _origins=several)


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
