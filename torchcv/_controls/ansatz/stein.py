"""A Stein control variate for a mean over a lattice: ∇·(μv)/μ, for a local vector field v.

Its mean is zero for any v, as that of Lφ is. But it takes only first derivatives, each along a site's
own coordinates, and far more fields than potentials solve its equation, so a small one comes closer.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._dynamics.dynamics import Dynamics
from ..._dynamics.geometry import with_momenta
from ..._foundation.functions import gradient
from ...kernels import jet
from ..equation import Equation
from ..lattice import Lattice
from ..losses.site_residual import SiteResidual
from .dense import Dense
from .site_sum import SiteSum


def _score(dynamics: Dynamics, x: Tensor) -> Tensor:
    return gradient(dynamics.log_mu, x)


def own_columns(lattice: Lattice, felt: Tensor) -> list[int]:
    """The few columns that hold every position, those with most partners in the window first."""
    table, held, chosen = lattice.table, set[int](), list[int]()
    partners = (felt | felt.T)[table[0]][:, table[0]].double()
    for column in (partners @ partners.sum(1)).argsort(descending=True, stable=True).tolist():
        if new := {*table[:, column].tolist()} - held:
            held, chosen = held | new, [*chosen, column]
    return chosen


class SteinField(SiteSum):
    """Its network's outputs are (coordinates, components), for the positions `own` and their momenta."""

    def __init__(
        self, network: Dense, lattice: Lattice, dynamics: Dynamics, own: list[int]
    ) -> None:
        super().__init__(network, lattice, dynamics.dim, dynamics.size)
        width = lattice.table.shape[1]
        self.own = with_momenta(torch.tensor(own), width, self.columns.shape[1]).tolist()

    def directions(self, dynamics: Dynamics, x: Tensor, columns: Tensor) -> Tensor:
        axes = self.moves(columns, x)[..., self.own, :]
        return axes.expand(len(x), columns.shape[-2], -1, -1).flatten(0, 1)

    def loss(self, equation: Equation, seed: int, rows: int | None) -> SiteResidual:
        return _SteinResidual(self, equation, seed, rows)

    def divergence(self, dynamics: Dynamics, x: Tensor) -> Tensor:
        def site(window: Tensor) -> Tensor:
            return self.network(window).flatten(1)

        directions, count = self.directions(dynamics, x, self.columns.to(x.device)), len(self.own)
        values, slopes, _ = jet(site, self.windows(x), directions)
        shape = -1, count, self.network.shape[-1]
        values, slopes = (each.unflatten(-1, shape) for each in (values, slopes))
        scores = self.windows(_score(dynamics, x))
        terms = (
            slopes[:, i, :, i] + values[:, :, i] * scores[:, own, None, None]
            for i, own in enumerate(self.own)
        )
        return self.shared(sum(terms, values.new_zeros(())).flatten(1)).sum(1)


class _SteinResidual(SiteResidual):
    _sites: SteinField

    def _drift(self, x: Tensor) -> Tensor:
        return _score(self._equation.dynamics, x)

    def _jets(self, x: Tensor, directions: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        features = super()._jets(x, directions, drift)[0]
        channels = x.new_zeros(len(features), len(x), len(self._sites.own))
        channels[0] = drift[:, self._sites.own]
        channels[1:-1] = torch.eye(len(self._sites.own), dtype=x.dtype, device=x.device)[:, None]
        return features, channels
