"""The three parts of a trained control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from .equation import Equation
from .networks.network import Network


class Loss(Protocol):
    """A sum of squares in a network's weights, which come as one vector.

    Attributes:
        own_damping: from 0, which damps all weights alike, to 1, each by its own curvature.
        is_replayable: whether its samples stay in the same tensors, as a CUDA graph needs.
        sketch: an easier loss that an untrained network is first fitted to.
    """

    own_damping: float
    is_replayable: bool
    sketch: Loss | None

    @property
    def step_seconds(self) -> float:
        """A model of a Gauss–Newton step, for planning."""

    def resample(self) -> None:
        """Take the samples for the next step."""

    def value(self, weights: Tensor) -> Tensor: ...

    def normal_equations(self, weights: Tensor) -> list[Tensor]:
        """The value, the lower triangle of JᵀJ, and Jᵀr."""

    def validation(self, weights: Tensor) -> Tensor:
        """What is left of the source's variance, on samples that are never trained on."""

    def normalised(self, weights: Tensor) -> Tensor:
        """Those to step from, where the value does not depend on the network's size."""

    def outcome(self, value: float, recent: Sequence[Tensor]) -> tuple[float, list[Tensor]]:
        """From a step's value and the latest weights: the loss to report, and weights worth keeping."""


@runtime_checkable
class Storable(Protocol):
    """A module from states to ψ that `catalogue.py` names for files."""

    def description(self) -> dict[str, Any]:
        """What a file holds of it besides its tensors, with its "kind"."""

    def in_words(self) -> str: ...


@runtime_checkable
class Ansatz(Storable, Protocol):
    """One that is made of a `network`."""

    @property
    def network(self) -> Network: ...

    @property
    def outputs(self) -> int:
        """The components of ψ."""

    def loss(self, equation: Equation, seed: int, rows: int | None) -> Loss:
        """The one that suits it and the equation."""

    def linear_rows(self, equation: Equation, seed: int, count: int) -> Tensor:
        """At so many states, the generator of each of its features and then the source."""


class Optimizer(Protocol):
    @property
    def step_seconds(self) -> float: ...

    def resume(self) -> None:
        """Go on from the module's weights as they are."""

    def step(self) -> float:
        """Returns the loss."""

    def validation_loss(self) -> Tensor:
        """Of the weights that it has reached."""

    def candidates(self) -> list[tuple[Tensor, Callable[[], None]]]:
        """Validation losses, each with what gives the module its weights. None if it has them."""
