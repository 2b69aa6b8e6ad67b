"""Stored arrays, checked and served as centred float64 chunks of replicas."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundation import arguments

CHUNK_NUMBERS = 2**20
LEAST_LENGTH = 4
_SHAPES = "(time,), (time, replicas) or (time, replicas, m)"


class Series:
    """The components of f followed by those of g, each centred and divided by its `scale`.

    Attributes:
        rows, columns: where f and g lie among the components.
        f_shape, g_shape: the shape of one sample of each.
        pooled: how many successive replicas come from one of the user's, and so may be dependent.
            Each of those has a mean of its own.
        moves: whether any component of f ever changes within a replica.
        warnings: about f or g as a whole.
        dependence: how many times noisier their correlations are than those of independent,
            equal replicas.
    """

    pooled, dependence = 1, 1.0

    def __init__(self, f: Any, g: Any, device: Any, names: tuple[str, str] = ("f", "g")) -> None:
        first, second = self._names = names
        given = {first: f} if g is None or g is f else {first: f, second: g}
        self._arrays = {name: checked_array(name, array) for name, array in given.items()}
        self.device = chosen_device(device, list(self._arrays.values()))
        shapes = [tuple(array.shape) for array in self._arrays.values()]
        f_layout, g_layout = ((*shape, 1, 1)[:3] for shape in (shapes[0], shapes[-1]))
        if f_layout[:2] != g_layout[:2]:
            raise ValueError(
                f"{second} must have as many times and replicas as {first}, found shapes "
                f"{shapes[0]} for {first} and {shapes[-1]} for {second}"
            )
        self.length, self.replicas = f_layout[:2]
        self.samples = self.length * self.replicas
        self.components = f_layout[2] + (g_layout[2] if second in given else 0)
        self.f_shape, self.g_shape = shapes[0][2:], shapes[-1][2:]
        self.rows = slice(0, f_layout[2])
        self.columns = slice(self.components - g_layout[2], self.components)
        self._origin, self._mean, self.scale, moves = self._measure()
        self._suffix, self.moves = "", bool(moves[self.rows].any())
        # One constant among others that move is more often meant to be so.
        sides = zip(given, (self.rows, self.columns), strict=False)
        self.warnings = [
            f"{name} never moves, so it says nothing of its fluctuations"
            for name, side in sides
            if not moves[side].any()
        ]

    def parts(self, entries: str) -> list[Series]:
        """What is estimated for these `entries`, each with a window of its own."""
        if entries == "all" or not self.f_shape:
            return [self]
        return (
            [self._entry(k) for k in range(*self.f_shape)]
            if entries == "diagonal"
            else [Pooled(self)]
        )

    def _entry(self, number: int) -> Series:
        """That component of f, and of g."""
        part, sides = copy.copy(self), [number, self.columns.start + number][: len(self._arrays)]
        part._arrays = {name: array[..., number] for name, array in self._arrays.items()}
        part._origin, part._mean = self._origin[sides], self._mean[sides]
        part.scale, part._suffix = self.scale[sides], f"[..., {number}]"
        part._make_scalar()
        return part

    def _make_scalar(self) -> None:
        self.components, self.f_shape, self.g_shape = len(self._arrays), (), ()
        self.rows, self.columns = slice(0, 1), slice(self.components - 1, self.components)

    @property
    def offset(self) -> Tensor:
        """What centring took from each component of `chunks`, as a column."""
        return (self._origin + self._mean).detach() / self.scale[:, None]

    def unpooled(self) -> Series:
        """With the user's own replicas."""
        return self

    def chunks(self) -> Iterator[Tensor]:
        """Tensors of shape (some replicas, components, time)."""
        for _, chunk in self._raw_chunks():
            yield (chunk - self._origin - self._mean) / self.scale[:, None]

    def label(self, component: int) -> str:
        name, shape, part = self._names[0], self.f_shape, self.rows
        if component >= self.rows.stop:
            name, shape, part = self._names[1], self.g_shape, self.columns
        return f"{name}[..., {component - part.start}]" if shape else name + self._suffix

    def _measure(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sums, sizes, moves = [], [], []
        for first, chunk in self._raw_chunks():
            self._check_finite(first, chunk)
            if first == 0:
                # Subtracting a sample removes a large offset, or a constant, without rounding.
                origin = chunk[0, :, :1].detach().clone()
            shifted = chunk - origin
            sums.append(shifted.sum((0, 2)))
            sizes.append(shifted.detach().abs().amax((0, 2)))
            moves.append((chunk != chunk[..., :1]).any(2).any(0))
        mean = torch.stack(sums).sum(0)[:, None] / self.samples
        size = torch.stack(sizes).amax(0)
        return origin, mean, size.where(size > 0, 1.0), torch.stack(moves).any(0).cpu()

    def _raw_chunks(self) -> Iterator[tuple[int, Tensor]]:
        step = max(1, CHUNK_NUMBERS // (self.length * self.components))
        for first in range(0, self.replicas, step):
            replicas = slice(first, first + step)
            parts = [_read(array, replicas, self.device) for array in self._arrays.values()]
            yield first, torch.cat(parts, 1).contiguous()

    def _check_finite(self, first: int, chunk: Tensor) -> None:
        if chunk.isfinite().all():
            return
        faults = ~chunk.isfinite()
        time = int(faults.any(0).any(0).nonzero()[0])
        replica, component = faults[..., time].nonzero()[0].tolist()
        number = chunk[replica, component, time].item()
        side = int(component >= self.rows.stop)
        name, part = self._names[side], (self.rows, self.columns)[side]
        ndim = self._arrays[name].ndim
        index = [time, first + replica, component - part.start][:ndim]
        axes = ", ".join(("time", "replica", "component")[:ndim])
        found = "NaN" if np.isnan(number) else number
        raise ValueError(f"{name} must be finite, found {found} at {name}{index} ({axes})")


class Pooled(Series):
    """Each component of `whole` as a replica of one number, so that correlations are their mean."""

    def __init__(self, whole: Series) -> None:
        vars(self).update(vars(whole))
        self._whole, self.pooled = whole, whole.rows.stop
        self.replicas, self.samples = whole.replicas * self.pooled, whole.samples * self.pooled
        self._make_scalar()
        scales = whole.scale.view(self.components, -1)
        self.scale = scales.amax(1)
        self._shares = scales / self.scale[:, None]
        self.dependence = self._measure_dependence()

    @torch.no_grad()
    def _measure_dependence(self) -> float:
        """From the variance of the sum of their squares, over that of its terms."""
        sums = self.scale.new_zeros(())
        for chunk in self.chunks():
            squares = chunk.square().unflatten(0, (-1, self.pooled))
            terms = torch.cat([squares.sum(1, keepdim=True), squares], 1)
            sums = sums + torch.stack([terms, terms.square()]).sum((1, 4))
        means, powers = sums / self._whole.samples
        variances = powers - means.square()
        unequal = means[1:].square().mean(0) / means[1:].mean(0).square()
        return float(
            (unequal * variances[0] / variances[1:].sum(0)).nan_to_num(1).clamp_min(1).max()
        )

    def chunks(self) -> Iterator[Tensor]:
        for chunk in self._whole.chunks():
            sides = chunk.unflatten(1, self._shares.shape) * self._shares[..., None]
            yield sides.transpose(1, 2).flatten(0, 1)

    def unpooled(self) -> Series:
        return self._whole


class Mixed(Series):
    """The combinations of the components of `whole` that the rows of `matrix` give."""

    def __init__(self, whole: Series, matrix: np.ndarray) -> None:
        vars(self).update(vars(whole))
        self._whole, self._matrix = whole, torch.from_numpy(matrix).to(whole.device)
        self.components, self.scale = len(matrix), whole.scale.new_ones(len(matrix))
        self.f_shape = self.g_shape = (self.components,)
        self.rows = self.columns = slice(0, self.components)

    def chunks(self) -> Iterator[Tensor]:
        return (self._matrix @ chunk for chunk in self._whole.chunks())


def checked_spacing(dt: Any) -> float:
    if isinstance(dt, Tensor) and dt.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "dt must be a constant, found a tensor that requires a gradient; "
            "pass 1 for it and scale the result"
        )
    return arguments.positive("dt", dt)


def checked_array(
    name: str, value: Any, shapes: str = _SHAPES, least_length: int = LEAST_LENGTH
) -> Tensor | np.ndarray:
    """The user's array itself, not a copy, so that a memory map stays on disk."""
    array = _as_array(name, value, shapes)
    if isinstance(array, Tensor):
        real = not array.is_complex() and array.layout == torch.strided
    else:
        real = array.dtype.kind in "biuf"
    if not real or (array.ndim == 0 and not isinstance(value, Tensor | np.ndarray)):
        raise TypeError(
            f"{name} must be a dense array of real numbers, "
            f"found {type(value).__name__} with dtype {array.dtype}"
        )
    shape = tuple(array.shape)
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty array shaped {shapes}, found shape {shape}")
    if shape[0] < least_length:
        raise ValueError(
            f"{name} must have at least {least_length} times along its first axis, "
            f"found shape {shape}"
        )
    return array


def _as_array(name: str, value: Any, shapes: str) -> Tensor | np.ndarray:
    if isinstance(value, Tensor):
        return value
    if np.ma.is_masked(value):
        index = np.argwhere(value.mask)[0].tolist()
        raise ValueError(f"{name} must have no gaps, found a masked entry at {name}{index}")
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            return torch.stack(list(value))
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array shaped {shapes}, "
            f"found a {type(value).__name__} that is not: {error}"
        ) from None


def chosen_device(device: Any, arrays: list[Tensor | np.ndarray]) -> torch.device:
    if device is None:
        devices = (array.device for array in arrays if isinstance(array, Tensor))
        return next(devices, torch.device("cpu"))
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (TypeError, RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"device must be an available torch device with float64, found {device!r}"
        ) from error


def in_float64(array: Tensor | np.ndarray, device: torch.device) -> Tensor:
    if isinstance(array, np.ndarray):
        # The copy is writable, native-endian and forward-strided, as torch requires.
        array = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    return array.to(device, torch.float64)


def _read(array: Tensor | np.ndarray, replicas: slice, device: torch.device) -> Tensor:
    part = in_float64(array if array.ndim == 1 else array[:, replicas], device)
    return part.reshape((*part.shape, 1, 1)[:3]).permute(1, 2, 0)
