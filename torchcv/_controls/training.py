"""Fits a control to the Poisson equations."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.profiler import record_function

from .._foundation import arguments
from .._foundation.call import Options, calling
from .._foundation.docstrings import with_shared_arguments
from .._foundation.entry import entry_point
from .._foundation.functions import Function
from .._sampling.cells import barriers
from .._systems.fast_slow import FastSlow
from .._systems.system import System
from ..kernels import Phase, phase
from .adam import Adam
from .batches import Batches
from .building import default_hidden, lattice_of, untrained_control
from .carrying import carried_over
from .control import Control, require_control, require_size
from .energy import EnergyBatches, EnergyGaussNewton, sketch
from .equation import Equation, training_equations
from .features import OwnFeatures
from .fields import Field, FieldBatches
from .gauss_newton import MOST_PARAMETERS, GaussNewton
from .lattice import declared
from .local import Local, network_of
from .local_batches import LocalBatches
from .network import ACTIVATIONS, Network, Reflected

if TYPE_CHECKING:
    from typing_extensions import Unpack

OPTIMIZERS = ("adam", "gauss-newton")
_SMALL_NETWORK = 2500
_DEFAULT_STEPS = {"adam": 2000, "gauss-newton": 200}
# Gauss–Newton is validated this often, and stops after this many checks without a gain of 5%.
_CHECK_EVERY, _PATIENCE = 5, 8


def trainable_sides(control: Control) -> list[tuple[nn.Module, bool]]:
    """The modules with weights of their own, and whether each solves the adjoint equation."""
    adjoint = control.psi_adjoint
    shared = adjoint is control.psi or (
        isinstance(adjoint, Reflected) and adjoint.network is control.psi
    )
    sides = [(control.psi, False), (None if shared else adjoint, True)]
    return [
        (m, is_adjoint)
        for m, is_adjoint in sides
        if isinstance(m, nn.Module) and any(p.requires_grad for p in m.parameters())
    ]


def _gauss_newton(
    module: nn.Module,
    network: Network,
    equation: Equation,
    rows: int | None,
    seed: int,
    is_new: bool,
) -> GaussNewton:
    if isinstance(module, Field):
        return GaussNewton(network, FieldBatches(module, equation, seed), rows)
    if isinstance(module, Local):
        return GaussNewton(network, LocalBatches(module, equation, seed), rows)
    if not network.direct and (cells := barriers(equation.law)):
        if is_new:
            sketch(network, equation, seed, cells)
        return EnergyGaussNewton(network, EnergyBatches(network, equation, seed, cells))
    return GaussNewton(network, Batches(network, equation, seed), rows)


class Trainer:
    """Trains `control` in place, in as many rounds as wanted. Only the leading process works."""

    def __init__(
        self,
        control: Control,
        equations: tuple[Equation, Equation],
        optimizer: str | None = None,
        batch: int | None = None,
        lr: float = 0.002,
    ) -> None:
        self.control, self._call = control, equations[0].call
        sides = [(module, equations[is_adjoint]) for module, is_adjoint in trainable_sides(control)]
        if not sides:
            raise ValueError("control must have parameters to train, found none")
        largest = max(
            sum(p.numel() for p in m.parameters()) if network_of(m) else math.inf for m, _ in sides
        )
        self.optimizer = optimizer or ("gauss-newton" if largest <= _SMALL_NETWORK else "adam")
        if self.optimizer == "gauss-newton" and largest > MOST_PARAMETERS:
            found = "a module of your own" if largest == math.inf else largest
            raise ValueError(
                f"optimizer='gauss-newton' needs a network from train with at most {MOST_PARAMETERS} "
                f"parameters, found {found}. Use optimizer='adam'"
            )
        self._optimizers: list[Adam | GaussNewton] = []
        for module, equation in sides:
            if not isinstance(module, Field):
                equation.solution(module)
            seed = equation.call.stream(len(control.losses), equation.adjoint)
            if (network := network_of(module)) and self.optimizer == "gauss-newton":
                self._optimizers.append(
                    _gauss_newton(module, network, equation, batch, seed, not control.losses)
                )
            else:
                self._optimizers.append(Adam(module, equation, batch, lr, seed))
        self.step_seconds = sum(optimizer.step_seconds for optimizer in self._optimizers)
        # The mean square residual relative to the source's variance, on samples never trained on.
        self.loss = self._call.team.agree(self._validation_loss())

    def _validation_loss(self) -> float:
        return _mean([optimizer.validation_loss() for optimizer in self._optimizers])

    def run(self, steps: int, out_of_time: Callable[[], bool] = lambda: False) -> None:
        team, control = self._call.team, self.control
        if team.leads:
            with (
                record_function("torchcv/training"),
                phase("training", steps) as bar,
            ):
                self._run(steps, out_of_time, bar)
        team.copy_weights(control)
        self.loss, control.losses = team.agree((self.loss, control.losses))

    def _run(self, steps: int, out_of_time: Callable[[], bool], bar: Phase) -> None:
        control, milestone, idle = self.control, self.loss, 0
        validated = [each for each in self._optimizers if isinstance(each, GaussNewton)]
        best: Sequence[Tensor] = [optimizer.load() for optimizer in validated]
        for step in range(1, steps + 1):
            loss = sum(optimizer.step() for optimizer in self._optimizers) / len(self._optimizers)
            if not math.isfinite(loss):
                raise ValueError(
                    f"training diverged: the loss is {loss} at step {step}. Check the features, or lower lr"
                )
            self._call.report.scalar("training/loss", loss, len(control.losses))
            self._call.report.scalar(
                "training/log10_loss", math.log10(loss + 1e-300), len(control.losses)
            )
            control.losses.append(loss)
            bar.update()
            last = step == steps or out_of_time()
            if validated and (last or step % _CHECK_EVERY == 0):
                loss, weights = _best_candidate(validated)
                if loss < self.loss:
                    self.loss, best = loss, weights
                milestone, idle = (loss, 0) if loss < 0.95 * milestone else (milestone, idle + 1)
            if last or idle == _PATIENCE:
                break
        for optimizer, vector in zip(validated, best, strict=True):
            optimizer.store(vector)
        if not validated:
            self.loss = self._validation_loss()


def _mean(losses: Sequence[Tensor] | Tensor) -> float:
    return sum(map(float, losses)) / len(losses)


def _best_candidate(optimizers: Sequence[GaussNewton]) -> tuple[float, Sequence[Tensor]]:
    """The least validation loss, and the weights of each optimizer that have it."""
    candidates = list(zip(*(optimizer.candidates() for optimizer in optimizers), strict=True))
    losses = [
        [optimizer.validation_loss(w) for optimizer, w in zip(optimizers, each, strict=True)]
        for each in candidates
    ]
    means = map(_mean, torch.stack([torch.stack(row) for row in losses]).cpu())
    return min(zip(means, candidates, strict=True), key=lambda pair: pair[0])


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
        control: a control to start from. A copy is trained, and its architecture is kept.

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
        arguments.choice("optimizer", optimizer, OPTIMIZERS)
    elif lr is not None:
        optimizer = "adam"
    lr = 0.002 if lr is None else arguments.positive("lr", lr)
    batch = None if batch is None else arguments.whole("batch", batch)
    steps = None if steps is None else arguments.whole("steps", steps, least=0)
    with calling(options) as call:
        equations = training_equations(system, f, g, call)
        given = declared(neighbours, equations[0].dynamics.dim)
        if given is not None and features is not None:
            raise ValueError("features must be None when neighbours are given, found a function")
        if control is None:
            lattice = lattice_of(*equations, given) if features is None else None
            widths = default_hidden(equations[0], lattice) if hidden is None else _widths(hidden)
            control = untrained_control(*equations, widths, activation, features, lattice)
        else:
            control = warm_copy(carried_over(control, equations, given), equations)
        trainer = Trainer(control, equations, optimizer, batch, lr)
        trainer.run(_DEFAULT_STEPS[trainer.optimizer] if steps is None else steps)
        return control
