"""Stored positions, checked and served as float64 chunks of tracks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..reading import CHUNK_NUMBERS, LEAST_LENGTH, checked_array, chosen_device, in_float64

_SHAPES = "(time, particles, dim), (time, dim) or (time,)"
# Of the first frames and particles, so many show which axis is time.
_GLIMPSE = 64


class Tracks:
    """`count` tracks in `dim` coordinates, of which the longest has `length` frames."""

    def __init__(self, x: Any, device: Any) -> None:
        self._listed = isinstance(x, list | tuple) and len(x) > 0 and np.ndim(x[0]) > 0
        if self._listed:
            arrays = [
                _with_gaps(f"x[{k}]", each, "(time, dim) or (time,)") for k, each in enumerate(x)
            ]
        else:
            arrays = [_with_gaps("x", x, _SHAPES)]
        if self._listed and (
            wrong := [a.shape for a in arrays if a.ndim > 2 or a.shape[1:] != arrays[0].shape[1:]]
        ):
            raise ValueError(
                "a list x must hold tracks shaped (time, dim), with one dim, found "
                f"{tuple(arrays[0].shape)} and {tuple(wrong[0])}"
            )
        self._arrays = [a if a.ndim == 3 else a.reshape(len(a), 1, -1) for a in arrays]
        self._arrays.sort(key=len, reverse=True)
        self.device = chosen_device(device, arrays)
        self.length, self.dim = len(self._arrays[0]), int(self._arrays[0].shape[2])
        self.count = sum(array.shape[1] for array in self._arrays)
        if self.length < LEAST_LENGTH:
            raise ValueError(
                f"x must have at least {LEAST_LENGTH} frames along its first axis, or in its "
                f"longest track, found {self.length}"
            )
        if arrays[0].ndim == 2 and self.dim > 3:
            raise ValueError(
                f"x must be shaped {_SHAPES}, found a track of shape {tuple(arrays[0].shape)}; for "
                "particles in one dimension write x[:, :, None], and for one in many x[:, None]"
            )

    def chunks(self) -> Iterator[Tensor]:
        """Tensors (some tracks, time, dim), which are NaN in all coordinates of a missing frame."""
        first = 0
        while first < self.count:
            length = len(self._arrays[first * self._listed])
            end = min(first + max(1, CHUNK_NUMBERS // (length * self.dim)), self.count)
            if self._listed:
                # Padding then takes less than half of a chunk.
                alike = [a for a in self._arrays[first:end] if 2 * len(a) > length]
                parts = [in_float64(array[:, 0], torch.device("cpu")) for array in alike]
                chunk = pad_sequence(parts, True, math.nan).to(self.device)
            else:
                chunk = in_float64(self._arrays[0][:, first:end], self.device).transpose(0, 1)
            if chunk.isinf().any():
                raise ValueError("x must be finite, or NaN where a frame is missing, found inf")
            yield chunk.masked_fill(chunk.isnan().any(-1, keepdim=True), math.nan).contiguous()
            first += len(chunk)

    @torch.no_grad()
    def order_warnings(self) -> list[str]:
        """A list of frames looks just like a list of tracks, but for how its numbers change."""
        arrays = self._arrays[:_GLIMPSE]
        if self.count < LEAST_LENGTH or len(arrays[-1]) < self.length:
            return []
        host = torch.device("cpu")
        x = torch.cat([in_float64(array[:_GLIMPSE, :_GLIMPSE], host) for array in arrays], 1)
        along, across = (x.diff(dim=axis).square().nanmean() for axis in (0, 1))
        wanders = (x[:, 3:] - x[:, :-3]).square().nanmean() > 2 * across
        # The atoms of a chain wander from track to track too, but their steps in time add up.
        adds_up = (x[2:] - x[:-2]).square().nanmean() > 1.7 * along
        if across < along / 4 and wanders and not adds_up:
            advice = "pass a list of frames as np.stack(frames)"
            advice = advice if self._listed else "time must be the first axis"
            return [f"x changes less from track to track than from frame to frame: {advice}"]
        return []


def _with_gaps(name: str, value: Any, shapes: str) -> Tensor | np.ndarray:
    if np.ma.is_masked(value):
        value = value.astype(float).filled(math.nan)
    return checked_array(name, value, shapes, least_length=1)
