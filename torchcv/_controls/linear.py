"""The control that is linear in its features, which solves Gaussian problems and stiff friction."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import Map, sent_like
from .building import untrained_control
from .control import Control
from .equation import Equation
from .lattice import Lattice
from .local import Local, network_of
from .local_batches import LocalBatches
from .network import Network
from .training import trainable_sides

_LEAST_STATES, _STATES_PER_FEATURE = 2048, 64
# Features that the others span to within this are left out.
_RIDGE = 1e-12
# Beyond so many coordinates, only a kernel can keep the many zeros in the features' slopes.
_MOST_EAGER_SIZE = 16


def _columns(module: Network | Local, network: Network, equation: Equation) -> Tensor:
    """Rows of the features' generators, and then the source."""
    call, dynamics = equation.call, equation.dynamics
    count = max(_LEAST_STATES, _STATES_PER_FEATURE * network.features.size)
    seed = call.stream("linear", equation.adjoint)
    if isinstance(module, Local):
        features, channels, sources, _ = LocalBatches(module, equation, seed).sampled(seed, count)
        generated = (channels * features).sum(0).unflatten(0, (count, -1)).sum(1)
        return torch.cat([generated, sources], 1).double()

    def rows(x: Tensor) -> list[Tensor]:
        return [equation.tangents(network.features, x)[2], equation.source.call(x)]

    x = equation.draw(seed, count)
    fuses = dynamics.size > _MOST_EAGER_SIZE and call.backend != "torch"
    return torch.cat([*(Map(rows, dynamics.size, x[:0, 0]) if fuses else rows)(x)], 1)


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


def _networks(control: Control) -> list[Network]:
    return [network for side, _ in trainable_sides(control) if (network := network_of(side))]


def linear_control(
    forward: Equation, adjoint: Equation | None, lattice: Lattice | None = None
) -> tuple[Control, float]:
    """Also returns its loss, in the sense of `Trainer.loss`."""
    control, losses = untrained_control(forward, adjoint, [], "tanh", None, lattice), []
    for (side, is_adjoint), network in zip(
        trainable_sides(control), _networks(control), strict=True
    ):
        assert isinstance(side, Network | Local)
        equation = adjoint if is_adjoint and adjoint else forward
        losses.append(_fit(network, _columns(side, network, equation)))
    forward.call.team.copy_weights(control)
    return control, forward.call.team.agree(float(torch.cat(losses).mean()))


def start_from(control: Control, linear: Control, loss: float) -> None:
    """Leaves to its untrained layers only what the `linear` control, of this `loss`, lacks."""
    for network, first in zip(_networks(control), _networks(linear), strict=True):
        network.add_linear(first.weights[0].detach() * first.scale[:, None])
        network.scale.mul_(max(loss, _RIDGE) ** 0.5)
