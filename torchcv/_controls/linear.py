"""Controls that take one linear solve: for Gaussian problems, stiff friction and a polymer's stress."""

from __future__ import annotations

import torch
from torch import Tensor

from .._dynamics.frozen import Frozen
from .._foundation.functions import gradient
from .._structure.free_directions import idle_directions
from .._structure.particles import AXES_OF_SPACE
from ..kernels import sent, sent_like
from .ansatz.quadratic import Quadratic
from .building import untrained_control
from .control import Control, sized
from .equation import Equation
from .lattice import Lattice
from .networks.network import Network
from .protocols import Ansatz
from .regression import LEAST_STATES, RIDGE, covariance, regression
from .training import networks_of, trainable_sides

_STATES_PER_FEATURE = 64
# A quadratic form is tried beyond so many coordinates, for up to a whole stress tensor, and in as many
# modes as a GPU's layer may have.
_FEW_COORDINATES, _MOST_MODES = 12, 64


def _fit(network: Network, columns: Tensor, outputs: int) -> Tensor:
    """Returns each component's mean square residual over its source's variance."""
    weights, left = regression(covariance(columns), columns.shape[1] - outputs)
    weights = weights.unflatten(0, (-1, network.features.size)).transpose(0, 1).flatten(1)
    weights = (weights / network.scale.cpu()).nan_to_num(0, 0, 0)
    network.weights[0].copy_(sent_like(weights.T, network.weights[0]))
    network.biases[0].zero_()
    return left


def _slow_modes(z: Tensor, generated: Tensor) -> tuple[Tensor, Tensor]:
    """The combinations y of `z` that L shrinks most slowly, and the matrix B for which Ly ≈ y·B."""
    size, both = z.shape[1], covariance(z, generated)
    modes = torch.eye(size, dtype=both.dtype)
    if size > _MOST_MODES:
        rates, vectors = torch.linalg.eig(regression(both, size)[0])
        slowest = rates.real.abs().argsort(stable=True)[:_MOST_MODES]
        modes = vectors.real.where(rates.imag >= 0, vectors.imag)[:, slowest]
    # Uncorrelated and of unit variance, their products can be told apart in float32.
    variances, turn = torch.linalg.eigh(modes.T @ both[:size, :size] @ modes)
    modes = (modes @ turn / variances.sqrt())[:, variances > RIDGE * variances[-1]]
    return sent_like(modes, z), modes.T @ both[:size, size:] @ modes


def _coordinates(equation: Equation) -> Tensor:
    """From a state to its coordinates of unit spread, less those along idle directions."""
    structure = equation.structure
    idle = idle_directions(structure, equation.source.function)
    whole = idle.reduced(torch.eye(structure.dynamics.size, dtype=torch.float64))
    spread = (structure.states @ whole).std(0)
    return whole[:, spread > 0] / spread[spread > 0]


def _forms(rates: Tensor, sources: Tensor, coupling: Tensor | None) -> Tensor:
    """The X for which `rates`·X + X·`rates`ᵀ, and any `coupling` of the outputs, cancel the `sources`."""
    from scipy.linalg import solve_sylvester

    shifts, turn = torch.linalg.eig(
        torch.zeros(len(sources), len(sources)).double() if coupling is None else coupling.cpu()
    )
    forms = []
    for shift, source in zip(
        shifts, torch.tensordot(turn.T, sources.to(torch.complex128), 1), strict=True
    ):
        shifted = (rates + shift / 2 * torch.eye(len(rates)).double()).numpy()
        forms.append(torch.from_numpy(solve_sylvester(shifted, shifted.T, -source.numpy())))
    return torch.tensordot(turn.inverse().T, torch.stack(forms), 1).real


def _quadratic(equation: Equation) -> tuple[Quadratic, Tensor]:
    """The solution for a linear drift and a quadratic source, both by regression; and what it leaves."""
    call, source = equation.call, equation.source
    ways = sent(_coordinates(equation), call.device)
    count = max(LEAST_STATES, _STATES_PER_FEATURE * ways.shape[1])
    x = equation.draw(call.stream("quadratic", equation.adjoint), count)
    centre, drift = x.mean(0), equation.drift(x)
    modes, rates = _slow_modes((x - centre) @ ways, drift @ ways)
    y, forms = (x - centre) @ (modes := ways @ modes), []
    # The change of the state with each mode.
    shifts = (x - centre).T @ y / count
    for output in range(source.size):
        slopes = gradient(lambda each, i=output: source(each)[:, i], x) @ shifts  # type: ignore[misc]
        bends = (y.T @ slopes.nan_to_num(0, 0, 0) / count).cpu()
        forms.append((bends + bends.T) / 4)
    square = torch.cat(list(_forms(rates, torch.stack(forms), equation.coupling)), 1)
    square = sent_like(square.nan_to_num(0, 0, 0), x)
    psi = Quadratic(centre, modes, x.new_zeros(len(centre), source.size), square, source.shape)
    values, residual = source(x), equation.residual(psi, x)
    weights, left = regression(covariance(drift @ ways, residual), ways.shape[1])
    psi.linear.copy_(ways @ sent_like(weights, x))
    return psi, (left * (residual.var(0) / values.var(0)).cpu()).nan_to_num(0)


def quadratic_control(
    forward: Equation, adjoint: Equation | None, linear: Control
) -> tuple[Control, float] | None:
    """With the sides of the `linear` one, if the states fill a space that is too large for a network.

    Its loss is squared, since what is left decays far sooner than what has been taken out.
    """
    geometry, sides = forward.dynamics.geometry, [forward]
    if adjoint and linear.psi_adjoint not in (None, linear.psi):
        sides.append(adjoint)
    if any(geometry.periods) or geometry.bounds or isinstance(forward.dynamics, Frozen):
        return None
    is_small = any(_coordinates(side).shape[1] <= _FEW_COORDINATES for side in sides)
    if is_small or any(side.source.size > AXES_OF_SPACE**2 for side in sides):
        return None
    psis, losses = zip(*map(_quadratic, sides), strict=True)
    control = sized(Control(psis[0], linear.psi_adjoint and psis[-1]), forward.dynamics.size)
    forward.call.team.copy_weights(control)
    return control, forward.call.team.broadcast(float(torch.cat(losses).square().mean()))


def linear_control(
    forward: Equation, adjoint: Equation | None, lattice: Lattice | None = None
) -> tuple[Control, float]:
    """Also returns its loss, in the sense of `Trainer.loss`."""
    control, losses = untrained_control(forward, adjoint, [], "tanh", None, lattice), []
    for side, is_adjoint in trainable_sides(control):
        assert isinstance(side, Ansatz)
        equation, network = adjoint if is_adjoint and adjoint else forward, side.network
        count = max(LEAST_STATES, _STATES_PER_FEATURE * network.features.size)
        rows = side.linear_rows(equation, equation.call.stream("linear", equation.adjoint), count)
        losses.append(_fit(network, rows, equation.source.size))
    forward.call.team.copy_weights(control)
    return control, forward.call.team.broadcast(float(torch.cat(losses).mean()))


def start_from(control: Control, linear: Control, loss: float) -> None:
    """Leaves to its untrained layers only what the `linear` control, of this `loss`, lacks."""
    for network, first in zip(networks_of(control), networks_of(linear), strict=True):
        network.add_linear(first.weights[0].detach() * first.scale[:, None])
        network.scale.mul_(max(loss, RIDGE) ** 0.5)
