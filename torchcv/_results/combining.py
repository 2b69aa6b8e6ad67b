"""Makes one result of several: pooled if they are of one quantity, and otherwise side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .evidence import Curve, ErrorTerm, Evidence, History
from .record import ENTRYWISE, MOST_FREEDOM, R, Record, evidence_of, fields_of_f

Join = Callable[[Iterable[Tensor]], Tensor]


def merged(first: R, *others: Record, weights: Sequence[float] | None = None) -> R:
    """By default the parts count by their replicas, or by their errors if their recipes differ."""
    parts: tuple[Record, ...] = (first, *others)
    _check_mergeable(parts)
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
        _by_source(each, noise, mean),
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
        _by_source(each, entries, entries),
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
    )


def _by_source(parts: Sequence[Evidence], noise: Join, bias: Join) -> tuple[ErrorTerm, ...]:
    """A source that a part does not name is zero there."""

    def size(part: Evidence, like: ErrorTerm) -> Tensor:
        own = (t.size for t in part.errors if (t.name, t.is_noise) == (like.name, like.is_noise))
        return sum((each.to(like.size) for each in own), torch.zeros_like(like.size))

    sources = {(term.name, term.is_noise): term for part in parts for term in part.errors}
    return tuple(
        ErrorTerm(name, (noise if is_noise else bias)(size(part, like) for part in parts), is_noise)
        for (name, is_noise), like in sources.items()
    )


def _warnings(evidence: Sequence[Evidence]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for each in evidence for text in each.warnings))


def _seeds(record: Record) -> list[int]:
    seed = record.settings.get("seed")
    return [] if seed is None else seed if isinstance(seed, list) else [seed]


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
