"""A control for the jumps between wells, in any dimension, from one linear solve.

It is a layer of neurons that step up across each barrier, beside a linear control.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._quadrature.well_jumps import WellJumps
from ..kernels import sent, sent_like
from .building import untrained_control
from .control import Control
from .equation import Equation
from .linear import start_from
from .networks.network import Network
from .regression import RIDGE
from .training import networks_of, trainable_sides

# A barrier's neurons lie at quantiles of this power of its resistance, which reaches out to the
# flanks. Each is so many times as wide as its share.
_NEURONS, _POWER, _WIDTH = 16, 0.35, 1.8
_QUANTILES = np.linspace(0.002, 0.998, _NEURONS + 1)
# A GPU fuses layers of up to 64.
_MOST_BARRIERS = 4
# Two barriers whose distances from their planes differ by less, in neurons' widths, are one.
_SAME_PLANE = 1


def _layer(jumps: WellJumps) -> Tensor | None:
    """Rows of (weights, bias), for the slowest barriers that lie in different planes."""
    crossings, layers = jumps.crossings, list[Tensor]()
    assert crossings.normals is not None
    for link in jumps.slowest_links:
        shares, x = crossings.shares[link], functional.pad(crossings.states[link], (0, 1), value=1)
        normal = functional.pad((shares[..., None] * crossings.normals[link]).sum((0, 1)), (0, 1))
        places = crossings.central_lines[link] @ normal[:-1]
        below = (sizes := shares.sum(1) ** _POWER).cumsum(0) - sizes / 2
        edges = torch.from_numpy(np.interp(_QUANTILES, below / sizes.sum(), places))
        layer = normal.repeat(_NEURONS, 1)
        layer[:, -1] = -(edges[1:] + edges[:-1]) / 2
        layer = layer / (_WIDTH * edges.diff())[:, None]
        gaps = (
            (x @ each[_NEURONS // 2]).abs() - (x @ layer[_NEURONS // 2]).abs() for each in layers
        )
        if layer.isfinite().all() and all((shares * gap.abs()).sum() > _SAME_PLANE for gap in gaps):
            layers.append(layer)
    return torch.cat(layers[:_MOST_BARRIERS]) if layers else None


def _targets(jumps: WellJumps) -> Tensor:
    """The current along each line, for a slow mode that rises by 1 across its link."""
    crossings = jumps.crossings
    masses, committor = crossings.masses, crossings.committor
    mean = (masses * committor).sum(1, keepdim=True) / masses.sum(1, keepdim=True)
    current = (masses * (mean - committor)).cumsum(1).clamp_min(0)
    return (current / (current * crossings.resistances).sum(1, keepdim=True)).nan_to_num(0, 0, 0)


def _heights(jumps: WellJumps, layer: Tensor, residuals: Tensor) -> Tensor:
    """The neurons' weights that come closest to the slow modes, in the energy along the lines."""
    crossings, steps = jumps.crossings, jumps.crossings.steps[:, None, None]
    assert crossings.normals is not None
    conductances = crossings.masses / (crossings.normals * steps).sum(3)
    # Each link counts alike, however slow it is.
    conductances, currents = (
        (each / crossings.rates[:, None, None]).nan_to_num(0, 0, 0)[..., None]
        for each in (conductances, _targets(jumps))
    )
    slopes = 1 - (crossings.states @ layer[:, :-1].T + layer[:, -1]).tanh().square()
    rises = slopes * (steps @ layer[:, :-1].T)
    gram = rises.flatten(0, 2).T @ (conductances * rises).flatten(0, 2)
    loads = (currents * rises).sum((1, 2)).T @ jumps.rises(residuals)
    ridge = RIDGE * gram.diagonal().max() * torch.eye(len(gram), dtype=gram.dtype)
    return torch.linalg.solve(gram + ridge, loads).nan_to_num(0, 0, 0)


def _fit(network: Network, equation: Equation, jumps: WellJumps, layer: Tensor) -> None:
    x = sent(jumps.states, equation.call.device)
    (first, first_bias), (last, last_bias) = network.layers()
    generated = equation.tangents(network.features, x)[2]
    residuals = equation.source(x) + network.linear_part(generated)
    heights = _heights(jumps, layer, residuals.cpu())
    # The layer acts on the network's features, which span the coordinates.
    states = equation.structure.states
    features = network.features(sent(states, x.device)).cpu()
    features = torch.cat([features, torch.ones_like(features[:, :1])], 1)
    weights = torch.linalg.pinv(features) @ (states @ layer[:, :-1].T + layer[:, -1])
    first.copy_(sent_like(weights[:-1].T, first))
    first_bias.copy_(sent_like(weights[-1], first))
    last.copy_((sent_like(heights, x) / network.scale).nan_to_num(0, 0, 0).T)
    # A large constant would cost the static term its digits.
    last_bias.copy_(-last @ sent_like((features @ weights).tanh().mean(0), last))


def ridge_control(
    forward: Equation, adjoint: Equation | None, linear: Control, jumps: WellJumps
) -> Control | None:
    """None unless the dynamics is reversible and has no momenta."""
    if not jumps.crossings.is_bound or (layer := _layer(jumps)) is None:
        return None
    control = untrained_control(forward, adjoint, [len(layer)], "tanh", None)
    start_from(control, linear, loss=1)
    for network, (_, is_adjoint) in zip(
        networks_of(control), trainable_sides(control), strict=True
    ):
        _fit(network, adjoint if is_adjoint and adjoint else forward, jumps, layer)
    forward.call.team.copy_weights(control)
    return control
