"""The control that is linear in its features, which solves Gaussian problems and stiff friction."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import sent_like
from .building import untrained_control
from .control import Control
from .equation import Equation
from .network import Network
from .training import trainable_sides

_LEAST_STATES, _STATES_PER_FEATURE = 2048, 64
# Features that the others span to within this are left out.
_RIDGE = 1e-12


def _fit(network: Network, equation: Equation) -> Tensor:
    """By least squares. Returns each component's mean square residual over its source's variance."""
    count = max(_LEAST_STATES, _STATES_PER_FEATURE * network.features.size)
    x = equation.draw(equation.call.stream("linear", equation.adjoint), count)
    generated = equation.tangents(network.features, x)[2]
    # Centred by these very states, an exact solution is found whatever the error of the mean.
    columns = torch.cat([generated, equation.source.call(x)], 1)
    columns = columns - columns.mean(0)
    gram, size = (columns.T @ columns).cpu(), generated.shape[1]
    normal, slopes = gram[:size, :size], gram[:size, size:]
    ridge = (_RIDGE * normal.diagonal() + torch.finfo(gram.dtype).tiny).diag_embed()
    weights = -torch.linalg.solve(normal + ridge, slopes)
    scale = network.scale.cpu()
    network.weights[0].copy_(sent_like((weights / scale).nan_to_num(0, 0, 0).T, network.weights[0]))
    network.biases[0].zero_()
    return (1 + (weights * slopes).sum(0) / gram.diagonal()[size:]).nan_to_num(0).clamp_min(0)


def linear_control(forward: Equation, adjoint: Equation | None) -> tuple[Control, float]:
    """Also returns its loss, in the sense of `Trainer.loss`."""
    control = untrained_control(forward, adjoint, [], "tanh", None)
    losses = [
        _fit(module, adjoint if is_adjoint and adjoint else forward)
        for module, is_adjoint in trainable_sides(control)
        if isinstance(module, Network)
    ]
    forward.call.team.copy_weights(control)
    return control, forward.call.team.agree(float(torch.cat(losses).mean()))
