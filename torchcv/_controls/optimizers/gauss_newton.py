"""Damped Gauss–Newton (Levenberg–Marquardt), on any loss that is a sum of squares."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ...kernels import Replayed, fetched
from ..networks.network import Network
from ..protocols import Loss

MOST_PARAMETERS = 4000
_AVERAGED_STEPS = 5
_MOST_TRIALS = 8
# Of the mean: the least curvature by which a weight is damped.
_LEAST_CURVATURE = 1e-6


class GaussNewton:
    """It steps a copy of the network's weights, which a candidate hands back."""

    def __init__(self, network: Network, loss: Loss) -> None:
        self._network, self._loss, self._damping = network, loss, 1e-2
        self._recent: deque[Tensor] = deque(maxlen=_AVERAGED_STEPS)
        # A replay reads these very tensors, so new values are copied into them.
        self.weights, self._trial = network.vector(), network.vector()
        replayed = (
            partial(Replayed, device=self.weights.device) if loss.is_replayable else lambda f: f
        )
        self._linearised = replayed(self._normal_equations)
        self._trial_loss = replayed(lambda: [loss.value(self._trial)])
        self._trial_validation = replayed(lambda: [loss.validation(self._trial)])

    @property
    def step_seconds(self) -> float:
        return self._loss.step_seconds

    def resume(self) -> None:
        self.weights.copy_(self._loss.normalised(self._network.vector()))

    def _normal_equations(self) -> list[Tensor]:
        """With what each weight is damped in proportion to."""
        value, normal, slope = self._loss.normal_equations(self.weights)
        mean = normal.diagonal().mean()
        shares = (normal.diagonal() / mean).clamp_min(_LEAST_CURVATURE) ** self._loss.own_damping
        return [value, normal, slope, (mean * shares).diag_embed()]

    def _trials(self) -> Iterator[tuple[float, float, Tensor | None]]:
        """At ever larger dampings: the loss before, the damping, and the weights if they lower it."""
        before, normal, slope, dampers = self._linearised()
        # Most steps take a second trial, so a GPU makes both before the host waits for either.
        together, damping = 2 if normal.is_cuda else 1, self._damping
        for _ in range(_MOST_TRIALS // together):
            dampings, damped = [], normal.new_empty(together, *normal.shape)
            for matrix in damped:
                torch.add(normal, dampers, alpha=damping, out=matrix)
                dampings.append(damping)
                damping = _raised(damping)
            factors, failures = torch.linalg.cholesky_ex(damped)
            tried, losses = self.weights - torch.cholesky_solve(slope[:, None], factors)[..., 0], []
            for place, weights in enumerate(tried, 1):
                self._trial.copy_(weights)
                after = self._trial_loss()[0]
                losses.append(after.clone() if place < together else after)
            loss, failures, *losses = fetched([before, failures, *losses])
            for used, weights, after, failed in zip(dampings, tried, losses, failures, strict=True):
                yield float(loss), used, weights if not failed and after < loss else None

    def step(self) -> float:
        self._loss.resample()
        for value, damping, weights in self._trials():  # noqa: B007
            if weights is not None:
                self.weights.copy_(weights)
                self._damping = max(damping / 3, 1e-13)
                break
        else:
            self._damping = _raised(damping)
        self._recent.append(self.weights.clone() if weights is None else weights)
        value, self._kept = self._loss.outcome(value, self._recent)
        return value

    def validation_loss(self, weights: Tensor | None = None) -> Tensor:
        self._trial.copy_(self.weights if weights is None else weights)
        return self._trial_validation()[0].clone()

    def candidates(self) -> list[tuple[Tensor, Callable[[], None]]]:
        """The latest weights; and their recent mean, in which each step's fit to its batch cancels."""
        both = self._kept[-1], torch.stack(self._kept).mean(0)
        return [(self.validation_loss(each), partial(self._network.assign, each)) for each in both]


def _raised(damping: float) -> float:
    return min(damping * 4, 1e4)
