"""The control that is linear in its features, which solves Gaussian problems and stiff friction."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import sent_like
from .building import untrained_control
from .control import Control
from .equation import Equation
from .lattice import Lattice
from .networks.network import Network
from .protocols import Ansatz
from .training import networks_of, trainable_sides

_LEAST_STATES, _STATES_PER_FEATURE = 2048, 64
# Features that the others span to within this are left out.
_RIDGE = 1e-12


def _fit(network: Network, columns: Tensor) -> Tensor:
    """By least squares. Returns each component's mean square residual over its source's variance."""
    # Centred by these very states, an exact solution is found whatever the error of the mean.
    columns = columns - columns.mean(0)
    gram, size = (columns.T @ columns).cpu(), network.features.size
    normal, slopes = gram[:size, :size], gram[:size, size:]
    ridge = (_RIDGE * normal.diagonal() + torch.finfo(gram.dtype).tiny).diag_embed()
    weights = -torch.linalg.solve(normal + ridge, slopes)
    scale = network.scale.cpu()
    network.weights[0].copy_(sent_like((weights / scale).nan_to_num(0, 0, 0).T, network.weights[0]))
    network.biases[0].zero_()
    return (1 + (weights * slopes).sum(0) / gram.diagonal()[size:]).nan_to_num(0).clamp_min(0)


def linear_control(
    forward: Equation, adjoint: Equation | None, lattice: Lattice | None = None
) -> tuple[Control, float]:
    """Also returns its loss, in the sense of `Trainer.loss`."""
    control, losses = untrained_control(forward, adjoint, [], "tanh", None, lattice), []
    for side, is_adjoint in trainable_sides(control):
        assert isinstance(side, Ansatz)
        equation, network = adjoint if is_adjoint and adjoint else forward, side.network
        count = max(_LEAST_STATES, _STATES_PER_FEATURE * network.features.size)
        rows = side.linear_rows(equation, equation.call.stream("linear", equation.adjoint), count)
        losses.append(_fit(network, rows))
    forward.call.team.copy_weights(control)
    return control, forward.call.team.broadcast(float(torch.cat(losses).mean()))


def start_from(control: Control, linear: Control, loss: float) -> None:
    """Leaves to its untrained layers only what the `linear` control, of this `loss`, lacks."""
    for network, first in zip(networks_of(control), networks_of(linear), strict=True):
        network.add_linear(first.weights[0].detach() * first.scale[:, None])
        network.scale.mul_(max(loss, _RIDGE) ** 0.5)
