"""Fits a control to the Poisson equations."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.profiler import record_function
from typing_extensions import Unpack

from .._call import Call, Options, calling
from .._foundation import arguments
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._systems.fast_slow import FastSlow
from .._systems.system import System
from ..kernels import Phase, beat, phase
from .ansatz.fourier_hermite import FourierHermite
from .ansatz.pair_sum import PairSum
from .ansatz.reflected import reflection_of
from .ansatz.spline import Spline
from .basis import BasisFit
from .building import default_hidden, lattice_of, untrained_control
from .carrying import carried_over
from .control import Control, require_control, require_size
from .equation import Equation, training_equations
from .harmonic_fit import HarmonicFit
from .lattice import declared
from .networks.features import OwnFeatures
from .networks.network import ACTIVATIONS, SMALL_NETWORK, Network
from .optimizers.adam import Adam
from .optimizers.gauss_newton import MOST_PARAMETERS, GaussNewton
from .pairs import pair_control
from .protocols import Ansatz, Loss, Optimizer

_DEFAULT_STEPS = {"adam": 2000, "gauss-newton": 200}
# Gauss–Newton is validated this often, and stops after this many checks without a gain of 5%.
_CHECK_EVERY, _PATIENCE = 5, 8
_SKETCH_STEPS, _DEFAULT_RATE = 40, 0.002


def trainable_sides(control: Control) -> list[tuple[nn.Module, bool]]:
    """The modules with weights of their own, and whether each solves the adjoint equation."""
    adjoint = control.psi_adjoint
    shared = adjoint is control.psi or reflection_of(control.psi, adjoint)
    sides = [(control.psi, False), (None if shared else adjoint, True)]
    return [
        (m, is_adjoint)
        for m, is_adjoint in sides
        if isinstance(m, nn.Module) and any(p.requires_grad for p in m.parameters())
    ]


def networks_of(control: Control) -> list[Network]:
    """The layers of each side that `train` made."""
    return [side.network for side, _ in trainable_sides(control) if isinstance(side, Ansatz)]


def default_optimizer(control: Control, given: str | None = None) -> str:
    """Raises if the `given` one cannot train it."""
    if not (sides := trainable_sides(control)):
        raise ValueError("control must have parameters to train, found none")
    largest = max(side.network.size if isinstance(side, Ansatz) else math.inf for side, _ in sides)
    if given == "gauss-newton" and largest > MOST_PARAMETERS:
        found = "a module of your own" if largest == math.inf else largest
        raise ValueError(
            f"optimizer='gauss-newton' needs a network from train with at most {MOST_PARAMETERS} "
            f"parameters, found {found}. Use optimizer='adam'"
        )
    return given or ("gauss-newton" if largest <= SMALL_NETWORK else "adam")


def _gauss_newton(network: Network, loss: Loss, is_new: bool) -> GaussNewton:
    if is_new and loss.sketch:
        first = GaussNewton(network, loss.sketch)
        for _ in range(_SKETCH_STEPS):
            beat()
            first.step()
        network.assign(first.weights)
    return GaussNewton(network, loss)


class Trainer:
    """Trains `control` in place, in as many rounds as wanted. Only the leading process works.

    `loss` is the mean square residual over the source's variance, on samples never trained on.
    """

    def __init__(
        self, control: Control, call: Call, optimizers: list[Optimizer], loss: float
    ) -> None:
        self.control, self._call, self._optimizers, self.loss = control, call, optimizers, loss

    @classmethod
    def of(
        cls,
        control: Control,
        equations: tuple[Equation, Equation],
        name: str | None = None,
        batch: int | None = None,
        lr: float = _DEFAULT_RATE,
    ) -> Trainer:
        name = default_optimizer(control, name)
        call = equations[0].call
        optimizers = list[Optimizer]()
        for side, is_adjoint in trainable_sides(control):
            equation, seed = equations[is_adjoint], call.stream(len(control.losses), is_adjoint)
            if name == "gauss-newton" and isinstance(side, Ansatz):
                loss = side.loss(equation, seed, batch)
                optimizers.append(_gauss_newton(side.network, loss, not control.losses))
            else:
                optimizers.append(
                    Adam(side, equation.solution(side).function, equation, seed, batch, lr)
                )
        return cls(control, call, optimizers, call.team.broadcast(_validation_loss(optimizers)))

    @property
    def step_seconds(self) -> float:
        return sum(optimizer.step_seconds for optimizer in self._optimizers)

    def run(self, steps: int, out_of_time: Callable[[], bool] = lambda: False) -> None:
        team, control = self._call.team, self.control
        if team.leads:
            with record_function("torchcv/training"), phase("training", steps) as bar:
                self._run(steps, out_of_time, bar)
        team.copy_weights(control)
        self.loss, control.losses = team.broadcast((self.loss, control.losses))

    def _run(self, steps: int, out_of_time: Callable[[], bool], bar: Phase) -> None:
        control, milestone, idle = self.control, self.loss, 0
        best: Sequence[Callable[[], None]] | None = None
        for optimizer in self._optimizers:
            optimizer.resume()
        for step in range(1, steps + 1):
            loss = sum(optimizer.step() for optimizer in self._optimizers) / len(self._optimizers)
            if not math.isfinite(loss):
                raise ValueError(
                    f"training diverged: the loss is {loss} at step {step}. Check the features, or lower lr"
                )
            self._call.report.loss(loss, len(control.losses))
            control.losses.append(loss)
            bar.update()
            last = step == steps or out_of_time()
            if (last or step % _CHECK_EVERY == 0) and (found := _best_candidate(self._optimizers)):
                self.loss, best = found if found[0] < self.loss else (self.loss, best or ())
                milestone, idle = (
                    (found[0], 0) if found[0] < 0.95 * milestone else (milestone, idle + 1)
                )
            if last or idle == _PATIENCE:
                break
        for adopt in best or ():
            adopt()
        if best is None:
            self.loss = _validation_loss(self._optimizers)


def _validation_loss(optimizers: Sequence[Optimizer]) -> float:
    return sum(float(optimizer.validation_loss()) for optimizer in optimizers) / len(optimizers)


def _best_candidate(
    optimizers: Sequence[Optimizer],
) -> tuple[float, list[Callable[[], None]]] | None:
    """The least validation loss of all sides together, and what adopts it."""
    if not (rows := list(zip(*(each.candidates() for each in optimizers), strict=True))):
        return None
    losses = torch.stack([torch.stack([loss for loss, _ in row]) for row in rows]).tolist()
    least, row = min(zip(map(sum, losses), rows, strict=True), key=lambda pair: pair[0])
    return least / len(optimizers), [adopt for _, adopt in row]


def warm_copy(control: Control, equations: tuple[Equation, Equation]) -> Control:
    """A copy to go on training, so that the caller's control stays as it is."""
    require_size(control, equations[0].dynamics.size)
    # The user's features are never trained, and may hold what cannot be copied.
    kept = {id(module): module for module in control.modules() if isinstance(module, OwnFeatures)}
    return copy.deepcopy(control, kept).to(equations[0].call.device)


def _widths(hidden: Any) -> list[int]:
    widths = hidden if hasattr(hidden, "__len__") else [hidden] * 2
    return [arguments.whole("hidden", width, most=4096) for width in widths]


@entry_point
@with_shared_arguments
def train(
    system: System | FastSlow,
    f: Function | None = None,
    g: Function | None = None,
    *,
    hidden: int | Sequence[int] | None = None,
    activation: str = "tanh",
    features: Function | None = None,
    optimizer: str | None = None,
    steps: int | None = None,
    batch: int | None = None,
    lr: float | None = None,
    control: Control | None = None,
    neighbours: Any = None,
    **options: Unpack[Options],
) -> Control:
    """Fit networks to ψ ≈ −L⁻¹g and, if the system has a density, to ψ* ≈ −L*⁻¹f.

    Args:
        system: a `Langevin`, `Overdamped` or `SDE`. Or a `FastSlow` with bounds and no f, for a
            control that serves all its slow states.
        hidden: the widths of the hidden layers; one number means two such layers.
        activation: "tanh" or "gelu".
        features: from states (..., d) to the network's inputs (..., n). By default, sines and
            cosines of periodic coordinates, the others standardised, and the kinetic energy.
        optimizer: "gauss-newton", the default for small networks, which stops early when fresh
            samples show no gain; or "adam", the default for large ones or if `lr` is given.
        steps: 200 at most for Gauss–Newton, and 2000 for Adam, unless given.
        batch: fresh states in each step.
        lr: Adam's learning rate, 0.002 unless given.
        control: a control to start from. A copy is trained, and its architecture is kept. A
            spline or a sum over pairs from an earlier result is solved for anew.

    Returns:
        A `Control`, whose ψ and ψ* map states (..., d) to the shapes of g and f.

    Example:
        >>> import torchcv as cv
        >>> system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
        >>> f = lambda x: x[..., 0]
        >>> control = cv.train(system, f, steps=5, seed=0)
        >>> result = cv.green_kubo(system, f, time=6, dt=0.01, replicas=99, control=control, seed=0)
        >>> print(f"{result.value:.1f}")
        1.0
    """
    require_control(control)
    arguments.choice("activation", activation, ACTIVATIONS)
    if optimizer is not None:
        arguments.choice("optimizer", optimizer, _DEFAULT_STEPS)
    elif lr is not None:
        optimizer = "adam"
    lr = _DEFAULT_RATE if lr is None else arguments.positive("lr", lr)
    batch = None if batch is None else arguments.whole("batch", batch)
    steps = None if steps is None else arguments.whole("steps", steps, least=0)
    with calling(options) as call:
        equations = training_equations(system, f, g, call)
        given = declared(neighbours, equations[0].dynamics.dim)
        if given is not None and features is not None:
            raise ValueError("features must be None when neighbours are given, found a function")
        if control is not None and isinstance(control.psi, Spline | FourierHermite):
            require_size(control, equations[0].dynamics.size)
            cells = control.psi.cells
            if fit := BasisFit.first(*equations, cells) or HarmonicFit.first(
                *equations, cells, control
            ):
                return fit.control()
        if control and isinstance(control.psi, PairSum):
            found = pair_control(*equations, control.psi.backflow is not None)
            if found:
                return found[0]
        if control is None:
            lattice = lattice_of(*equations, given) if features is None else None
            widths = default_hidden(equations[0], lattice) if hidden is None else _widths(hidden)
            control = untrained_control(*equations, widths, activation, features, lattice)
        else:
            control = warm_copy(carried_over(control, equations, given), equations)
        optimizer = default_optimizer(control, optimizer)
        for side, is_adjoint in trainable_sides(control):
            equations[is_adjoint].solution(side)
        trainer = Trainer.of(control, equations, optimizer, batch, lr)
        trainer.run(_DEFAULT_STEPS[optimizer] if steps is None else steps)
        return control
