"""Trains a control in rounds, with measurements between them, for as long as that pays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

from .._controls.building import default_hidden, has_default_features, untrained_control
from .._controls.control import Control, trained_size
from .._controls.equation import Equation
from .._controls.linear import linear_control
from .._controls.network import Network
from .._controls.training import Trainer, trainable_sides, warm_copy
from .decisions import budget, training
from .decisions.training import Cost
from .placement import pilot_seconds
from .timetable import Timetable


class Priced(Protocol):
    @property
    def cost(self) -> Cost: ...


P = TypeVar("P", bound=Priced)


class Rounds(Generic[P]):
    """`measure` says what the tolerance would take with a control, and `best` is the cheapest so far.

    Without an `adjoint` equation the control has ψ alone. If it is `needed`, for a gradient,
    training goes on until that function is content, whatever it costs.
    """

    def __init__(
        self,
        timetable: Timetable,
        forward: Equation,
        adjoint: Equation | None,
        measure: Callable[[Control], P],
        best: P,
        needed: Callable[[P], bool] | None = None,
    ) -> None:
        self._timetable, self._measure, self._needed = timetable, measure, needed
        self._forward, self._adjoint, self.best = forward, adjoint, best
        self._equations, self._first = (forward, adjoint or forward), best.cost

    def _is_wanted(self, linear: bool = False) -> bool:
        unfit = self._needed is not None and not self._needed(self.best)
        late = self._timetable.all_past(budget.LAST_TRAINING_START)
        return (unfit or training.is_costly(self.best.cost._replace(static=0), linear)) and not late

    def improvements(self, given: Control | None) -> Iterator[P]:
        """Each new `best`, starting from a copy of `given` if that can be trained."""
        forward, size = self._forward, self._forward.dynamics.size
        if not (training.can_train(size) and self._is_wanted(linear=True)):
            return
        psi = given and trained_size(given) == size and given.psi
        if given is not None and isinstance(psi, Network) and psi.hidden:
            if self._is_wanted():
                yield from self._trained(warm_copy(given, self._equations))
        elif has_default_features(forward.law):
            control, loss = linear_control(forward, self._adjoint)
            if training.tries_linear(loss) and self._keeps(self._measure(control)):
                yield self.best
            if self._is_wanted():
                # A mean needs far less of its control than a correlation does.
                default = default_hidden(forward, every_output=self._adjoint is not None)
                hidden = training.first_widths(default, size, bool(self._needed))
                yield from self._trained(
                    untrained_control(forward, self._adjoint, hidden, "tanh", None)
                )

    def _keeps(self, plan: P) -> bool:
        if better := bool(self._needed) or plan.cost.total < self.best.cost.total:
            self.best = plan
        return better

    def _trained(self, control: Control) -> Iterator[P]:
        timetable, trainer = self._timetable, Trainer(control, self._equations)
        sides = 1 + (control.psi_adjoint is not None)
        progress = training.Progress(
            self._first.dynamic, sides, pilot=pilot_seconds(timetable.call)
        )
        while not progress.is_stuck:
            steps, before = progress.round_steps(trainer.step_seconds), trainer.loss
            seconds = steps * trainer.step_seconds
            if not (self._needed or progress.may_spend(seconds, self.best.cost, self._first)):
                break
            trainer.run(steps, lambda: timetable.past(budget.END_OF_PLANNING))
            progress = progress.after_round(seconds, trainer.loss / before if before else 1.0)
            next_seconds = progress.round_steps(trainer.step_seconds) * trainer.step_seconds
            goes_on = self._needed or progress.may_spend(next_seconds, self.best.cost, self._first)
            if goes_on and not (
                progress.needs_pilot or timetable.all_past(budget.LAST_SKIPPED_PILOT)
            ):
                continue
            # The control goes on changing, so a plan holds a copy.
            plan = self._measure(warm_copy(control, self._equations))
            if self._keeps(plan):
                yield plan
            progress = progress.after_pilot(plan.cost)
            paid = progress.has_paid(plan.cost, self.best.cost)
            if self._needed:
                done = paid and self._needed(plan)
            else:
                done = paid or training.cannot_pay(plan.cost, self.best.cost)
            if done or timetable.all_past(budget.LAST_ROUND_START):
                break
            if not progress.gaining and self._widen(control):
                trainer = Trainer(control, self._equations)
            elif not progress.gaining:
                progress = progress.after_stall()

    def _widen(self, control: Control) -> bool:
        networks = [module for module, _ in trainable_sides(control) if isinstance(module, Network)]
        first = networks[0]
        width = training.wider(first.hidden, first.features.size, len(first.scale))
        if width is None:
            return False
        for network in networks:
            network.widen([width] * len(network.hidden), self._forward.call.stream("wider", width))
        return True
