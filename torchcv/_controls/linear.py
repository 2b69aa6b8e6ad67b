"""Controls that take one linear solve: for Gaussian problems, stiff friction and a polymer's stress."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .._structure.free_directions import idle_directions
from ..kernels import sent, sent_like
from .ansatz.quadratic import Quadratic
from .building import untrained_control
from .control import Control, sized
from .equation import Equation
from .lattice import Lattice
from .networks.network import Network
from .protocols import Ansatz
from .training import networks_of, trainable_sides

_LEAST_STATES, _STATES_PER_FEATURE = 2048, 64
# Features that the others span to within this are left out.
_RIDGE = 1e-12
# The four slowest of a chain in three dimensions, beyond which the rates are 25 times higher.
_SLOW_MODES = 12


def _regression(gram: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The weights of the first so many columns that cancel the rest, and the variance left of each."""
    normal, slopes = gram[:size, :size], gram[:size, size:]
    ridge = (_RIDGE * normal.diagonal() + torch.finfo(gram.dtype).tiny).diag_embed()
    weights = -torch.linalg.solve(normal + ridge, slopes)
    left = 1 + (weights * slopes).sum(0) / gram.diagonal()[size:]
    return weights.nan_to_num(0, 0, 0), left.nan_to_num(0).clamp_min(0)


def _covariance(*columns: Tensor) -> Tensor:
    """Centred by these very states, an exact solution is found whatever the error of the mean."""
    centred = (both := torch.cat(columns, 1)) - both.mean(0)
    return (centred.T @ centred).cpu() / len(centred)


def _fit(network: Network, columns: Tensor) -> Tensor:
    """Returns each component's mean square residual over its source's variance."""
    weights, left = _regression(_covariance(columns), network.features.size)
    weights = (weights / network.scale.cpu()).nan_to_num(0, 0, 0)
    network.weights[0].copy_(sent_like(weights.T, network.weights[0]))
    network.biases[0].zero_()
    return left


def _slow_modes(z: Tensor, generated: Tensor) -> tuple[Tensor, float]:
    """The combinations of `z` that L shrinks most slowly, and how much faster the rest shrink."""
    size, covariance = z.shape[1], _covariance(z, generated)
    rates, modes = torch.linalg.eig(_regression(covariance, size)[0])
    order = rates.real.abs().argsort(stable=True)
    modes = modes.real.where(rates.imag >= 0, modes.imag)[:, order[:_SLOW_MODES]]
    # Uncorrelated and of unit variance, their products can be told apart in float32.
    variances, turn = torch.linalg.eigh(modes.T @ covariance[:size, :size] @ modes)
    gap = rates.real[order[_SLOW_MODES]] / rates.real[order[0]]
    return sent_like(modes @ turn / variances.clamp_min(_RIDGE).sqrt(), z), float(gap.abs())


def _coordinates(equation: Equation) -> Tensor:
    """From a state to its coordinates of unit spread, less those along idle directions."""
    structure = equation.structure
    idle = idle_directions(structure, equation.source.function)
    whole = idle.reduced(torch.eye(structure.dynamics.size, dtype=torch.float64))
    spread = (structure.states @ whole).std(0)
    return whole[:, spread > 0] / spread[spread > 0]


def _quadratic(equation: Equation) -> tuple[Quadratic, Tensor]:
    (i, j), call = (
        sent(torch.triu_indices(_SLOW_MODES, _SLOW_MODES), equation.call.device),
        equation.call,
    )
    ways = sent(_coordinates(equation), call.device)
    count = _STATES_PER_FEATURE * (ways.shape[1] + len(i))
    x = equation.draw(call.stream("quadratic", equation.adjoint), count)
    centre, drift = x.mean(0), equation.drift(x)
    modes, gap = _slow_modes((x - centre) @ ways, drift @ ways)
    y, moved, shaken = (
        each @ (ways @ modes) for each in (x - centre, drift, equation.dynamics.noise(x))
    )
    products = y[:, i] * moved[:, j] + y[:, j] * moved[:, i] + (shaken.mT @ shaken)[:, i, j]
    gram = _covariance(products, drift @ ways, equation.source(x))
    weights, left = _regression(gram, len(i) + ways.shape[1])
    weights, forms = sent_like(weights, x), x.new_zeros(_SLOW_MODES, _SLOW_MODES, len(left))
    forms[i, j] = weights[: len(i)] / 2
    forms = (forms + forms.transpose(0, 1)).mT.flatten(1)
    psi = Quadratic(centre, ways @ modes, ways @ weights[len(i) :], forms, equation.source.shape)
    return psi, (left / (left + gap * (1 - left))).square()


def quadratic_control(
    forward: Equation, adjoint: Equation | None, linear: Control
) -> tuple[Control, float] | None:
    """With the sides of the `linear` one, if the states fill a space with more than the slow modes.

    Its loss allows for how much sooner the residual decays than what has been taken out.
    """
    geometry, sides = forward.dynamics.geometry, [forward]
    if adjoint and linear.psi_adjoint not in (None, linear.psi):
        sides.append(adjoint)
    if any(geometry.periods) or geometry.bounds or isinstance(forward.dynamics, Frozen):
        return None
    if any(_coordinates(side).shape[1] <= _SLOW_MODES for side in sides):
        return None
    psis, losses = zip(*map(_quadratic, sides), strict=True)
    control = sized(Control(psis[0], linear.psi_adjoint and psis[-1]), forward.dynamics.size)
    forward.call.team.copy_weights(control)
    return control, forward.call.team.broadcast(float(torch.cat(losses).mean()))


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
