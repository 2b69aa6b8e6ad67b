"""ψ as a sum over sites of one network, whose derivatives cost as much as the sites are many."""

from __future__ import annotations

from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from ..._dynamics.dynamics import Dynamics
from ..._dynamics.geometry import with_momenta
from ..._foundation.functions import Function
from ...kernels import added_at, jet
from ..equation import Equation
from ..lattice import Lattice, Ring
from ..losses.site_residual import SiteResidual
from .dense import Dense


class SiteSum(nn.Module):
    """Σ network(x[row]) over the rows of `columns`, for states of `size` with `dim` positions.

    With `shares`, the network's outputs have one more axis in front, which each site sums with its own.
    """

    columns: Tensor
    shares: Tensor | None
    acts_on_each_state = is_termwise = True

    def __init__(self, network: Dense, lattice: Lattice, dim: int, size: int) -> None:
        super().__init__()
        self.network, self.dim, self.size = network, dim, size
        self.ring: Ring | None = lattice.ring
        self.register_buffer("columns", with_momenta(lattice.table, dim, size))
        self.register_buffer("shares", lattice.shares)
        self._repeats = bool((lattice.table.sort().values.diff() == 0).any())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before there were any has none.
        state["_buffers"].setdefault("shares", None)
        super().__setstate__(state)

    @property
    def outputs(self) -> int:
        return len(self.network.scale) // (1 if self.shares is None else self.shares.shape[1])

    @property
    def lattice(self) -> Lattice:
        width = self.columns.shape[1] * self.dim // self.size
        shares = None if self.shares is None else self.shares.cpu()
        return Lattice(self.columns[:, :width].cpu(), self.ring, shares)

    def ring_for(self, size: int) -> Lattice | None:
        """Its lattice for states of another size, if it has one."""
        dim, rest = divmod(size * self.dim, self.size)
        if self.ring is None or rest or dim % self.ring.per_site:
            return None
        return Lattice(self.ring.table(dim), self.ring)

    def windows(self, x: Tensor) -> Tensor:
        """From (K, size) to (K·sites, k)."""
        return x[:, self.columns.to(x.device)].flatten(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        is_other = x.shape[-1] != self.size and self.ring_for(x.shape[-1])
        dim = x.shape[-1] * self.dim // self.size
        columns = with_momenta(is_other.table, dim, x.shape[-1]) if is_other else self.columns
        terms = self.network(x[..., columns.to(x.device)])
        if self.shares is None:
            return terms.sum(x.ndim - 1)
        terms = self.shared(terms.reshape(-1, len(self.network.scale))).sum(1)
        return terms.reshape((*x.shape[:-1], *self.network.shape[1:]))

    def shared(self, outputs: Tensor) -> Tensor:
        """The sites' terms, (K, sites, ..., n), from the network's (K·sites, ..., outputs)."""
        terms = outputs.unflatten(0, (-1, len(self.columns)))
        if self.shares is None:
            return terms
        shares = self.shares.to(terms).view(len(self.shares), -1, *[1] * (terms.ndim - 2))
        parts = terms.chunk(shares.shape[1], -1)
        return reduce(torch.add, map(torch.mul, parts, shares.unbind(1)))

    def moves(self, columns: Tensor, like: Tensor) -> Tensor:
        """For each column of the window, the direction in which its coordinate moves all its places."""
        if not self._repeats:
            return torch.eye(columns.shape[-1], dtype=like.dtype, device=like.device)
        return (columns[..., :, None] == columns[..., None, :]).to(like)

    def directions(self, dynamics: Dynamics, x: Tensor, columns: Tensor) -> Tensor:
        """The noise as the windows `columns`, (sites, k) or (K, sites, k), see it: (K·sites, c, k)."""

        def at(values: Tensor, places: Tensor) -> Tensor:
            values = values.expand(len(x), *values.shape[1:])
            if places.ndim == 2:
                return values[..., places]
            flat = places.flatten(1).view(len(x), *[1] * (values.ndim - 2), -1)
            return values.take_along_dim(flat, -1).unflatten(-1, places.shape[1:])

        if (sizes := dynamics.own_noise(x)) is None:
            return at(dynamics.noise(x), columns).transpose(1, 2).flatten(0, 1)
        quiet = dynamics.size - dynamics.noises
        first = columns.shape[-1] * quiet // dynamics.size
        own = at(sizes, columns[..., first:] - quiet)
        moves = self.moves(columns, x)
        if self._repeats:
            # A coordinate that comes twice has one noise.
            moves = moves * ~moves.tril(-1).any(-1, keepdim=True)
        return (own[..., None] * moves[..., first:, :]).flatten(0, 1)

    def tangents(
        self, dynamics: Dynamics, x: Tensor, drift: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Equation.tangents`, of x ↦ ψ(signs·x)."""
        columns = self.columns.to(x.device)

        def site(window: Tensor) -> Tensor:
            window = window if signs is None else window * signs.to(x)[columns[0]]
            return self.network(window).reshape(len(window), -1)

        with torch.no_grad():
            directions = self.directions(dynamics, x, columns)
        parts = jet(site, self.windows(x), directions, self.windows(drift))
        value, slopes, generated = map(self.shared, parts)
        if dynamics.own_noise(x) is None:
            return value.sum(1), slopes.sum(1), generated.sum(1)
        noises = (columns[:, -slopes.shape[2] :] - (dynamics.size - dynamics.noises)).flatten()
        empty = slopes.new_zeros(len(x), dynamics.noises, slopes.shape[-1])
        return value.sum(1), added_at(empty, 1, noises, slopes.flatten(1, 2)), generated.sum(1)

    def loss(self, equation: Equation, seed: int, rows: int | None) -> SiteResidual:
        return SiteResidual(self, equation, seed, rows)

    def linear_rows(self, equation: Equation, seed: int, count: int) -> Tensor:
        features, channels, sources, _ = self.loss(equation, seed, count).sampled(seed, count)
        generated = torch.einsum("cti,ctj->tij", channels, features).flatten(1)
        generated = generated.unflatten(0, (count, -1)).sum(1)
        return torch.cat([generated, sources], 1).double()

    def description(self) -> dict[str, Any]:
        return {**self.network.description(), "kind": "local", "dim": self.dim, "ring": self.ring}

    @classmethod
    def restored(
        cls, stored: dict[str, Any], tensors: dict[str, Tensor], size: int, own: Function | None
    ) -> SiteSum:
        network = Dense.restored(stored, {"weights.0": tensors["network.weights.0"]}, size, own)
        ring = stored["ring"] and Ring(*stored["ring"])._replace(offsets=tuple(stored["ring"][-1]))
        table = tensors["columns"][:, : tensors["columns"].shape[1] * stored["dim"] // size]
        return cls(network, Lattice(table, ring, tensors.get("shares")), stored["dim"], size)

    def in_words(self) -> str:
        return f"{self.network.in_words()} on each of {len(self.columns)} sites"
