"""Rows for a sum over sites, at a cost that does not grow with their number.

A whole state gives one residual for a network at every site. So on a large lattice a row is the
change of the residual when one position and its momentum are drawn anew, to which only the few
terms nearby add. By Efron and Stein's inequality these changes bound the residual's variance.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..._dynamics.dynamics import Dynamics
from ..._foundation.functions import gradient
from ..._foundation.seeds import host_generator
from ...kernels import sent, sent_like
from ..equation import Equation
from ..lattice import Lattice
from ..networks.network import Network
from .residual import Residual
from .rows import Batch, RowForm

_ROWS_PER_PARAMETER, _LEAST_ROWS, _ROWS_PER_STATE = 3, 1000, 8
# Making a batch costs as much as a step, so each serves so many steps, in turn with others.
_USES = 4
# A new position is one of so many, tried at about twice its thermal length.
_CANDIDATES, _WIDTH = 3, 1.7
# New momenta are a little hotter, since some site of a large lattice is always in a tail.
_HEAT = 1.25


class Sites(Protocol):
    """A sum of `network` over windows of the state, the rows of `columns`."""

    columns: Tensor
    shares: Tensor | None

    @property
    def network(self) -> Network: ...

    @property
    def lattice(self) -> Lattice: ...

    def directions(self, dynamics: Dynamics, x: Tensor, columns: Tensor) -> Tensor: ...


class SiteResidual(Residual):
    def __init__(self, sites: Sites, equation: Equation, seed: int, rows: int | None) -> None:
        super().__init__(sites.network, equation, seed, rows)
        self._sites = sites

    @cached_property
    def _touched(self) -> Tensor:
        """The terms that each position acts on. Where those are fewer than the most, the rest cancel."""
        touched = self._equation.structure.coupling[:, self._sites.lattice.table].any(2)
        return touched.int().argsort(dim=1, descending=True, stable=True)[
            :, : int(touched.sum(1).max())
        ]

    @cached_property
    def form(self) -> RowForm:
        sites, structure, network = self._sites, self._equation.structure, self._network
        directions = sites.directions(structure.dynamics, structure.states[:1], sites.columns.cpu())
        terms = min(len(sites.columns), 2 * self._touched.shape[1])
        return RowForm(network, True, network.weights[0].dtype, directions.shape[1] + 2, terms)

    @property
    def _is_whole(self) -> bool:
        """Whether a row is the residual itself, and not its change."""
        return self.form.terms == len(self._sites.columns)

    @property
    def _has_offset(self) -> bool:
        return self._is_whole and super()._has_offset

    def _usual_rows(self) -> int:
        return max(_LEAST_ROWS, _ROWS_PER_PARAMETER * self._network.size)

    def validation_and_fresh(self, rows: int) -> tuple[Batch, Iterator[Batch]]:
        def in_turn() -> Iterator[Batch]:
            recent = deque[Batch](maxlen=_USES)
            for turn in itertools.count():
                recent.appendleft(self._several(turn, [rows])[0])
                yield from list(recent)

        return self._several(-1, [rows])[0], in_turn()

    def _drift(self, x: Tensor) -> Tensor:
        """What multiplies the first derivatives. A Stein field has the density's slope there."""
        return self._equation.drift(x)

    def _terms(self, x: Tensor, drift: Tensor, columns: Tensor) -> list[Tensor]:
        """The windows, their directions and their drifts, each with the axes (rows, terms)."""
        windows = (each.gather(1, columns.flatten(1)).view(columns.shape) for each in (x, drift))
        directions = self._sites.directions(self._equation.dynamics, x, columns)
        return [next(windows), directions.unflatten(0, columns.shape[:2]), next(windows)]

    def sampled(self, seed: int, rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        equation, columns = self._equation, self._sites.columns
        if self._is_whole:
            x = equation.draw(seed, rows).to(self.form.dtype)
            sites = torch.arange(len(columns), device=x.device).expand(rows, -1)
            terms = self._terms(x, self._drift(x), columns[sites])
            sources, signs, weight = equation.centred(x), x.new_ones(self.form.terms), 1.0
        else:
            bases = equation.draw(seed, -(-rows // _ROWS_PER_STATE)).to(self.form.dtype)
            known = bases, self._drift(bases), equation.centred(bases)
            x, drift, before = (each.repeat(_ROWS_PER_STATE, 1)[:rows] for each in known)
            y, axes = self._redrawn(x, seed)
            sites = sent(self._touched, x.device)[axes]
            columns, sites = columns[sites], sites.repeat(1, 2)
            both = self._terms(y, self._drift(y), columns), self._terms(x, drift, columns)
            terms = [torch.cat(pair, 1) for pair in zip(*both, strict=True)]
            signs = sent_like([1.0, -1.0], x).repeat_interleave(self.form.terms // 2)
            sources, weight = equation.centred(y) - before, equation.dynamics.dim / 2
        features, channels = self._jets(*(each.flatten(0, 1) for each in terms))
        channels = channels * signs.repeat(rows)[:, None]
        if (shares := self._sites.shares) is not None:
            channels = (shares.to(x)[sites.flatten(), :, None] * channels[:, :, None]).flatten(2)
        return features, channels, sources, x.new_full([rows], weight)

    def _redrawn(self, x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """States that differ from `x` in one position each and in its momentum, and those positions."""
        structure, generator = self._equation.structure, host_generator(seed)
        dynamics, dim = structure.dynamics, structure.dynamics.dim
        axes = sent(torch.randint(dim, (len(x), 1), generator=generator), x.device)
        normals = sent_like(torch.randn(_CANDIDATES + 1, len(x), 1, generator=generator), x)
        lengths = structure.resolution[:dim]
        if dynamics.has_density:
            slopes = gradient(dynamics.log_density, structure.states[:64, :dim])
            lengths = (_WIDTH * slopes.square().mean(0).rsqrt()).minimum(2 * structure.spread[:dim])
        shifts = sent_like(lengths, x)[axes] * normals[1:]
        tried = [dynamics.geometry.inside(x.scatter_add(1, axes, shift)) for shift in shifts]
        y = tried[0]
        if dynamics.has_density:
            log_mu = torch.stack([dynamics.log_density(each[:, :dim]) for each in tried])
            # The largest after adding Gumbel noise is a draw in proportion to the density.
            noise = torch.empty(log_mu.shape).exponential_(generator=generator).log()
            chosen = (log_mu.nan_to_num(-torch.inf) - sent_like(noise, x)).argmax(0)
            y = torch.stack(tried).take_along_dim(chosen[None, :, None], 0)[0]
        if dynamics.has_momenta:
            spread = sent_like(structure.spread, x)[axes + dim]
            y = y.scatter(1, axes + dim, _HEAT * spread * normals[0])
        return y, axes[:, 0]
