"""Makes one result of several: pooled if they are of one quantity, and otherwise side by side."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .complex_values import partwise
from .evidence import Curve, Evidence, History, by_source
from .record import (
    ENTRYWISE,
    MOST_FREEDOM,
    Provenance,
    R,
    Record,
    axis_of,
    evidence_of,
    fields_of_f,
    origins_of,
    with_origins,
)


def merged(first: R, *others: Record, weights: Sequence[float] | None = None) -> R:
    """By default the parts count by their replicas, or by their errors if their recipes differ."""
    _check_mergeable((first, *others))
    pool = lambda *parts: _pooled(*parts, weights=weights)
    return partwise(pool, first, *others)  # type: ignore[return-value]


def _pooled(first: R, *others: Record, weights: Sequence[float] | None) -> R:
    parts: tuple[Record, ...] = (first, *others)
    alike = all(_recipe(part) == _recipe(first) for part in others)
    shares = first.value.new_tensor(weights or [part.replicas for part in parts])
    if weights is None and not alike:
        errors = torch.stack([(part.stderr + part.bias).max().to(shares) for part in parts])
        shares = (errors.min() / errors).square().nan_to_num(1.0)
    shares = shares / shares.sum()

    def mean(tensors: Iterable[Tensor]) -> Tensor:
        terms = shares * torch.stack([tensor.to(shares) for tensor in tensors], -1)
        # A part with an infinite bias may have no share.
        return terms.where(shares > 0, 0).sum(-1)

    def noise(tensors: Iterable[Tensor]) -> Tensor:
        terms = shares * torch.stack([tensor.to(shares) for tensor in tensors], -1)
        return terms.square().sum(-1).sqrt()

    def curve(curves: Sequence[Curve | None]) -> Curve | None:
        found = [each for each in curves if each is not None]
        if not alike or len(found) < len(parts):
            return None
        times, values, errors = zip(*found, strict=True)
        same = all(torch.equal(time.cpu(), times[0].cpu()) for time in times)
        return Curve(times[0], mean(values), noise(errors)) if same else None

    each = [evidence_of(part) for part in parts]
    evidence = Evidence(
        curve([one.correlation for one in each]),
        curve([one.integral for one in each]),
        by_source(each, noise, mean),
        warnings=_warnings(each),
    )
    means: dict[str, Any] = {
        name: mean(getattr(part, name) for part in parts) for name in ENTRYWISE if name != "stderr"
    }
    # Welch and Satterthwaite's count, with the shares standing for those of the variance.
    freedoms = (min(part._freedom, MOST_FREEDOM) for part in parts)
    inverse = sum(w**2 / freedom for w, freedom in zip(shares.tolist(), freedoms, strict=True))
    return replace(
        first,
        **means,
        stderr=noise(part.stderr for part in parts),
        converged=all(part.converged for part in parts),
        replicas=sum(part.replicas for part in parts),
        settings={**first.settings, "seed": [seed for part in parts for seed in _seeds(part)]},
        history=None,
        _freedom=1 / inverse,
        _evidence=evidence,
        _origins=None,
    )


def along(parts: Sequence[R], name: str, values: Any) -> R:
    """Results of one shape along a new, labelled first axis. Each can be picked out as it was."""
    whole = partwise(lambda *alike: stacked(alike, [len(parts)]), *parts)
    runs, numbers = list[dict[str, Any]](), []
    for origins in map(origins_of, parts):
        numbers.append(origins.numbers + len(runs))
        runs += origins.runs
    # Results whose own labels differ have none in common.
    inner = parts[0].axes if all(same_axes(part, parts[0]) for part in parts) else ()
    whole = replace(whole, axes=(axis_of(name, values), *inner))
    return with_origins(whole, Provenance(tuple(runs), torch.stack(numbers)))


def missing(like: R, warning: str) -> R:
    """Stands for a result of this shape that could not be had."""

    def blank(part: R) -> R:
        unknown = lambda tensor: torch.full_like(tensor.detach(), math.nan)
        fields: dict[str, Any] = {name: unknown(getattr(part, name)) for name in ENTRYWISE}
        fields |= {name: unknown(each) for name, each in fields_of_f(part).items()}
        fields["bias"] = torch.full_like(part.bias, math.inf)
        evidence = replace(evidence_of(part).mapped(unknown), errors=(), warnings=(warning,))
        nothing: dict[str, Any] = dict.fromkeys(("history", "control", "_origins", "_precedent"))
        return replace(
            part,
            **fields,
            **nothing,
            converged=False,
            time=math.nan,
            replicas=0,
            settings={},
            _evidence=evidence,
        )

    return partwise(blank, like)


def moved(record: R, device: torch.device) -> R:
    """From another process, whose device it may be on."""

    def part(record: R) -> R:
        send = lambda tensor: tensor.to(device)
        fields: dict[str, Any] = {name: send(getattr(record, name)) for name in ENTRYWISE}
        evidence = evidence_of(record).mapped(send)
        curves: dict[str, Any] = {
            name: curve._replace(time=send(curve.time))
            for name in ("correlation", "integral")
            if (curve := getattr(evidence, name))
        }
        return replace(record, **fields, history=None, _evidence=replace(evidence, **curves))

    return record if record.value.device == device else partwise(part, record)


def same_axes(one: Record, other: Record) -> bool:
    return len(one.axes) == len(other.axes) and all(
        a.name == b.name and torch.equal(a.values, b.values)
        for a, b in zip(one.axes, other.axes, strict=True)
    )


def stacked(parts: Sequence[R], batch: Sequence[int]) -> R:
    """Results of one shape, along new first axes `batch`. The settings are those of the last."""
    shape = (*batch, *parts[0].value.shape)

    def entries(tensors: Iterable[Tensor]) -> Tensor:
        return torch.stack(list(tensors)).reshape(shape)

    def over_time(tensors: Iterable[Tensor]) -> Tensor:
        return pad_sequence(list(tensors), padding_value=math.nan).reshape((-1, *shape))

    def curve(curves: Sequence[Curve | None]) -> Curve | None:
        found = [each for each in curves if each is not None]
        if len(found) < len(parts):
            return None
        times = (time.view(-1, *[1] * (v.ndim - 1)).expand_as(v) for time, v, _ in found)
        _, values, errors = zip(*found, strict=True)
        return Curve(over_time(times), over_time(values), over_time(errors))

    each, history = [evidence_of(part) for part in parts], parts[0].history
    tolerances = [one.tolerance for one in each if one.tolerance is not None]
    evidence = Evidence(
        curve([one.correlation for one in each]),
        curve([one.integral for one in each]),
        by_source(each, entries, entries),
        entries(tolerances) if len(tolerances) == len(parts) else None,
        _warnings(each),
        entries(torch.full_like(part.stderr, part.time) for part in parts),
    )
    fields: dict[str, Any] = {
        name: entries(getattr(part, name) for part in parts) for name in ENTRYWISE
    }
    for name in fields_of_f(parts[0]):
        fields[name] = entries(getattr(part, name) for part in parts)
    first_seed = {name: value for name, value in parts[0].settings.items() if name == "seed"}
    return replace(
        parts[-1],
        **fields,
        converged=all(part.converged for part in parts),
        settings={**parts[-1].settings, **first_seed},
        history=History(history.time, *(over_time([curve]) for curve in history[1:]))
        if history is not None and len(parts) == 1
        else None,
        _freedom=min(part._freedom for part in parts),
        _evidence=evidence,
        axes=(),
    )


def _warnings(evidence: Sequence[Evidence]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for each in evidence for text in each.warnings))


def _seeds(record: Record) -> list[int]:
    seeds = [run["settings"].get("seed") for run in origins_of(record).runs]
    lists = (seed if isinstance(seed, list) else [seed] for seed in seeds if seed is not None)
    return list(dict.fromkeys(seed for each in lists for seed in each))


def _recipe(record: Record) -> tuple[Any, ...]:
    names = ("estimator", "weight", "variate", "dt", "stride")
    return record.time, record.control, *map(record.settings.get, names)


def _check_mergeable(parts: tuple[Record, ...]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if not isinstance(part, Record):
            raise TypeError(f"merge takes Estimates, found {type(part).__name__}")
        if part.value.shape != first.value.shape:
            raise ValueError(
                f"merge needs estimates of one shape, found {tuple(first.value.shape)} "
                f"and {tuple(part.value.shape)}"
            )
        if not same_axes(part, first) or part.value.is_complex() != first.value.is_complex():
            raise ValueError(
                f"merge needs estimates of one quantity, found a {first.value.dtype} one along "
                f"{first.axes} and a {part.value.dtype} one along {part.axes}"
            )
        gap = (part.value.to(first.value) - first.value).abs()
        errors = sum((6 * each.stderr + each.bias).to(gap) for each in (first, part))
        if (gap > errors + 1e-9 * first.value.abs().max()).any():
            raise ValueError(
                "merge needs estimates of one quantity, found values more than six standard "
                "errors apart; were the system, time and dt the same?"
            )
    seeds = [seed for part in parts for seed in _seeds(part)]
    if len(set(seeds)) < len(seeds) or len(set(parts)) < len(parts):
        raise ValueError(f"merge needs independent estimates, found a repeated seed in {seeds}")
