"""Mean square displacements over a ladder of lags, with the part of each track and each time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .tracks import Tracks

_TRACK_GROUPS, _TIME_BLOCKS = 128, 32


class Displacements(NamedTuple):
    """Time is counted in frames. The first axis is the lag, and the last two are (dim, dim).

    Attributes:
        squares: the mean of Δx Δxᵀ, about the mean drift.
        pairs: how many displacements that is a mean of.
        spanned: how many there would be, were no frame missing.
        duration: the frames from first to last, summed over the tracks.
        block: the frames in a block of time.
        scatter: for groups of tracks, and again for blocks of time: what each adds to `squares`
            beyond its share, (lag, group, dim, dim), and those shares at the first lag.
    """

    lags: Tensor
    squares: Tensor
    pairs: Tensor
    spanned: Tensor
    duration: float
    block: float
    scatter: list[tuple[Tensor, Tensor]]


def displacements(tracks: Tracks, paths: Iterable[Tensor]) -> Displacements:
    rungs = range(math.floor(2 * math.log2(tracks.length - 1)) + 1)
    ladder = sorted({round(2 ** (rung / 2)) for rung in rungs})
    groups, size = min(_TRACK_GROUPS, tracks.count), tracks.dim + 1
    like = torch.zeros((), dtype=torch.float64, device=tracks.device)
    by_track = like.new_zeros(len(ladder), groups, size, size)
    by_time = like.new_zeros(len(ladder), _TIME_BLOCKS, size, size)
    first, spans, travel = 0, [], like
    for path in paths:
        seen = ~path[..., 0].isnan()
        # Neighbours in the file, such as the atoms of a molecule, stay together.
        group = (first + torch.arange(len(path), device=like.device)) * groups // tracks.count
        members = (group == torch.arange(groups, device=like.device)[:, None]).to(like)
        points, present = path.nan_to_num().mT.contiguous(), seen[:, None].to(like)
        for rung, lag in enumerate(ladder):
            if lag < path.shape[1]:
                moments = _moments(points, present, lag)
                by_track[rung] += torch.tensordot(members, moments.sum(1), 1)
                by_time[rung] += moments.sum(0)
        start, end = seen.byte().argmax(1), seen.shape[1] - 1 - seen.flip(1).byte().argmax(1)
        rows = torch.arange(len(path), device=like.device)
        travel = travel + (points[rows, :, end] - points[rows, :, start]).sum(0)
        spans.append((end - start) * seen.any(1))
        first += len(path)

    span, lags = torch.cat(spans), torch.tensor(ladder).to(like)
    duration, pairs = float(span.sum()), by_time[..., -1, -1].sum(1).detach()
    spanned = (span + 1 - lags[:, None]).clamp(min=0).sum(1)
    # Longer lags have too few independent displacements to say anything.
    usable = (pairs > 0) & ((lags <= duration / 4) | (lags <= 2))
    if usable.sum() < 2:
        raise ValueError("x must have a track with at least 3 frames that are not NaN, found none")
    drift = -lags[:, None, None, None] * travel[:, None] / duration
    about = torch.cat([torch.eye(size - 1).to(like).expand(len(lags), 1, -1, -1), drift], -1)

    def centred(moments: Tensor) -> Tensor:
        return (about @ moments @ about.mT)[usable] / pairs[usable, None, None, None]

    squares, scatter = centred(by_time).sum(1), []
    for moments in (by_track.detach(), by_time.detach()):
        shares = moments[usable][..., -1, -1] / pairs[usable, None]
        excess = centred(moments) - shares[..., None, None] * squares[:, None]
        scatter.append((excess.detach(), shares[0]))
    return Displacements(
        lags[usable],
        squares,
        pairs[usable],
        spanned[usable],
        duration,
        tracks.length / _TIME_BLOCKS,
        scatter,
    )


def _moments(points: Tensor, present: Tensor, lag: int) -> Tensor:
    """Σ (Δx, 1)(Δx, 1)ᵀ by (track, block of time). A displacement counts at its midpoint."""
    length = points.shape[-1]
    blocks = min(_TIME_BLOCKS, length)
    both = present[..., lag:] * present[..., :-lag]
    moves = torch.cat([(points[..., lag:] - points[..., :-lag]) * both, both], 1)
    moves = pad(moves, (lag // 2, lag - lag // 2 + -length % blocks))
    moves = moves.unflatten(-1, (blocks, -1)).transpose(1, 2)
    return pad(moves @ moves.mT, (0, 0, 0, 0, 0, _TIME_BLOCKS - blocks))
