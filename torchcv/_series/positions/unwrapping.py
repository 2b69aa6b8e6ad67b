"""Continuous paths from positions in a periodic box, which may change from frame to frame."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..artefacts import is_wrap
from ..reading import in_float64
from .tracks import Tracks

# Normal steps exceed this part of the box in this share of the time when one in 2000 exceeds a
# half, and so goes to the wrong image.
_FAR, _MOST_FAR = 0.4, 0.005
# Positions that span so many boxes have not been wrapped.
_UNWRAPPED_SPAN = 1.5


class Box(NamedTuple):
    """A periodic cell.

    Attributes:
        cells: (1 or time, dim, dim), with the vectors as rows.
        inverses: NaN for a frame without a cell, which counts as missing.
        periodic: 1 for each vector that is a period, and 0 for one that only completes the basis.
    """

    cells: Tensor
    inverses: Tensor
    periodic: Tensor

    @classmethod
    def of(cls, box: Any, tracks: Tracks) -> Box:
        dim, length, host = tracks.dim, tracks.length, torch.device("cpu")
        try:
            given = in_float64(
                box.detach() if isinstance(box, Tensor) else np.asarray(box, float), host
            )
        except (TypeError, ValueError):
            raise TypeError(f"box must be a number or an array, found {box!r:.80}") from None
        shape = tuple(given.shape)
        if shape in ((dim, dim), (length, dim, dim)):
            cells = given.view(-1, dim, dim)
        elif shape in ((), (dim,), (length,), (length, dim)):
            if (given < 0).any():
                raise ValueError(f"box must have no negative side, found {float(given.min())}")
            sides = given.view(1, -1) if shape in ((), (dim,)) else given.view(length, -1)
            cells = sides.expand(-1, dim).diag_embed()
        else:
            hint = "; for sides and angles, pass the cell's vectors" * (shape[-1:] == (6,))
            raise ValueError(
                f"box must be a side, the sides ({dim},) or a cell ({dim}, {dim}), or one of "
                f"these for each of the {length} frames, found shape {shape}{hint}"
            )
        known = ~cells.isnan().any(-1).any(-1)
        periodic = (cells[known].isfinite().all(-1) & cells[known].any(-1)).all(0)
        cells = cells.where(periodic[:, None] & known[:, None, None], torch.eye(dim).to(cells))
        inverses, singular = torch.linalg.inv_ex(cells)
        if singular.any() or not known.any():
            raise ValueError(
                f"box must have independent vectors, found {given.flatten()[:9].tolist()}"
            )
        inverses[~known] = math.nan
        return cls(*(part.to(tracks.device, torch.float64) for part in (cells, inverses, periodic)))


def unwrapped(x: Tensor, box: Box | None) -> tuple[Tensor, list[str]]:
    """For a chunk of tracks: the paths, and what casts doubt on them."""
    warnings = []
    if box is not None:
        cells, inverses = box.cells[: x.shape[1]], box.inverses[: x.shape[1]]
        x = x.masked_fill(inverses[:, :1, 0].isnan(), math.nan)
    frames = torch.arange(x.shape[1], device=x.device)
    seen = ~x[..., 0].isnan()
    latest = (frames * seen).cummax(1).values
    before = latest.roll(1, 1).masked_fill(frames == 0, 0)
    moved = (seen & seen.gather(1, before) & (frames > 0))[..., None]

    def steps_of(points: Tensor) -> Tensor:
        return (points - points.gather(1, before[..., None].expand_as(points))).where(moved, 0)

    steps, path = steps_of(x), x
    if box is not None:
        # A barostat moves no particle in these coordinates, however often it has gone round.
        fractions = torch.einsum("kti,tij->ktj", x.nan_to_num(), inverses.nan_to_num())
        shifts = steps_of(fractions)
        shifts = shifts - shifts.round() * box.periodic
        gaps = (frames - before)[..., None] * moved
        far = (gaps * (shifts.abs() * box.periodic > _FAR)).sum((0, 1)).max() / gaps.sum()
        shortest = torch.einsum("kti,tij->ktj", shifts, cells)
        if far > _MOST_FAR and (_spans(fractions, seen) * box.periodic).max() > _UNWRAPPED_SPAN:
            shortest = steps
        elif far > _MOST_FAR:
            warnings.append(
                f"frames are too far apart to unwrap, since steps often exceed {_FAR} of the box: "
                "store them more often, split tracks at long gaps, or pass unwrapped positions"
            )
        # Paths that are continuous already may not follow the changes of the box.
        if shortest.square().sum() < steps.square().sum():
            steps, path = shortest, shortest.cumsum(1).masked_fill(~seen[..., None], math.nan)
    spans = _spans(x.flatten(0, 1)[None], seen.view(1, -1))
    if is_wrap(steps.detach().flatten(0, 1).mT, spans).any():
        advice = "pass box=, or unwrap them" if box is None else "is box that of these positions?"
        warnings.append(f"positions jump across their whole range, as wrapped ones do: {advice}")
    return path, warnings


def _spans(x: Tensor, seen: Tensor) -> Tensor:
    """The widest range of any track, for each coordinate."""
    high, low = ((sign * x.detach()).where(seen[..., None], -math.inf).amax(1) for sign in (1, -1))
    return (high + low).amax(0)
