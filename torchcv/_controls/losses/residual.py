"""The mean square of the Poisson residual, on fresh samples at each step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..._dynamics.generator import Stencil
from ...kernels import jet, sent_like
from ..equation import Equation
from ..networks.network import Network
from ..protocols import Loss
from .rows import Batch, RowForm, lower_gram
from .tempering import tempered

_BATCHES_AT_ONCE, _NUMBERS_AT_ONCE = 5, 2**24
# On a GPU the launches cost more than the rows, up to about so many of them.
_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE = 64, 2**18
_VALIDATION_ROWS = 8192


class Residual:
    """Each state is one row. Other losses change how rows are sampled."""

    own_damping, is_replayable = 0.5, True
    sketch: Loss | None = None

    def __init__(
        self, network: Network, equation: Equation, seed: int, rows: int | None = None
    ) -> None:
        self._network, self._equation, self._seed, self._given_rows = network, equation, seed, rows
        self._batch: Batch | None = None

    @cached_property
    def form(self) -> RowForm:
        network, noises = self._network, self._equation.dynamics.noises
        if self._equation.call.derivatives == "finite-difference":
            return RowForm(network, False, torch.float64, 2 * noises + 3)
        return RowForm(network, True, network.weights[0].dtype, noises + 2)

    @property
    def _has_offset(self) -> bool:
        """No ψ can cancel the error of a sampled mean, which would be a floor under the loss."""
        equation = self._equation
        is_sampled = equation.coupling is None and equation.survey.rule().name != "quadrature"
        # A batch that the weights alone can fit says nothing about a constant.
        return is_sampled and (self._given_rows or self._usual_rows()) > self._network.size

    def _usual_rows(self) -> int:
        return max(min(1000 * self._equation.dynamics.size, 4000), 4 * self._network.size)

    @property
    def step_seconds(self) -> float:
        return self.form.step_seconds(self._given_rows or self._usual_rows())

    @cached_property
    def _batches(self) -> tuple[Batch, Iterator[Batch]]:
        return self.validation_and_fresh(self._given_rows or self._usual_rows())

    def resample(self) -> None:
        batch = next(self._batches[1])
        if self._batch is None or batch.source.is_cpu:
            self._batch = batch
        else:
            torch._foreach_copy_(list(self._batch), list(batch))

    def value(self, weights: Tensor) -> Tensor:
        assert self._batch is not None
        return self.form.residuals(weights, self._batch).square().mean()

    def normal_equations(self, weights: Tensor) -> list[Tensor]:
        assert self._batch is not None
        residuals, jacobian = self.form.jacobian(weights, self._batch)
        return [
            residuals.square().mean(),
            lower_gram(jacobian).double(),
            (jacobian @ residuals).double(),
        ]

    def validation(self, weights: Tensor) -> Tensor:
        return self.form.residuals(weights, self._batches[0]).square().mean()

    def normalised(self, weights: Tensor) -> Tensor:
        return weights

    def outcome(self, value: float, recent: Sequence[Tensor]) -> tuple[float, list[Tensor]]:
        return value, list(recent)

    def _most_rows(self) -> int:
        return _NUMBERS_AT_ONCE // (
            self.form.channels * self.form.terms * self._network.features.size
        )

    def validation_and_fresh(self, rows: int) -> tuple[Batch, Iterator[Batch]]:
        """One batch that is never trained on, and endless others of so many `rows`."""
        on_gpu = self._equation.call.device.type == "cuda"
        count = min(_GPU_BATCHES_AT_ONCE, _GPU_ROWS_AT_ONCE // rows) if on_gpu else 0
        sizes = [rows] * max(1, min(max(count, _BATCHES_AT_ONCE), self._most_rows() // rows))
        checked = min(_VALIDATION_ROWS, max(rows, self._most_rows()))
        validation, *first = self._several(-1, [checked, *(sizes if on_gpu else ())])
        later = (batch for turn in itertools.count() for batch in self._several(turn, sizes))
        return validation, itertools.chain(first, later)

    def _several(self, turn: int, sizes: list[int]) -> list[Batch]:
        seed = self._equation.call.stream("training", self._seed, turn)
        pieces = self._rows(*self.sampled(seed, sum(sizes))).split(sizes)
        return [piece._replace(features=piece.features.contiguous()) for piece in pieces]

    def sampled(self, seed: int, rows: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The features, their weights, the sources and the rows' weights.

        The features' weights are by channel, term, and output of the network for one component.
        """
        equation, network = self._equation, self._network
        x, weights = tempered(equation.structure, equation.draw(seed, rows))
        x = x.to(torch.promote_types(self.form.dtype, equation.call.dtype))
        drift, noise = equation.drift(x), equation.dynamics.noise(x)
        if self.form.exact:
            features, channels = self._jets(x, noise, drift)
        else:
            stencil = Stencil(x, drift, noise, equation.resolution)
            features = network.features(stencil.points).transpose(0, 1)
            identity = torch.eye(len(features), dtype=x.dtype, device=x.device)
            channels = stencil.combine(identity.expand(len(x), -1, -1)).T[..., None]
        return features, channels, equation.centred(x), weights

    def _jets(self, x: Tensor, directions: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and how much of each of their channels the generator holds."""
        value, tangents, generated = jet(self._network.features, x, directions, drift)
        features = torch.cat([value[None], tangents.transpose(0, 1), generated[None]])
        return features, torch.eye(len(features), dtype=x.dtype, device=x.device)[:, -1:, None]

    def _rows(self, features: Tensor, channels: Tensor, sources: Tensor, weights: Tensor) -> Batch:
        """Rows take turns among the components."""
        network, (rows, outputs) = self._network, sources.shape
        turns = torch.arange(rows, device=sources.device) % outputs
        component = torch.eye(outputs, dtype=sources.dtype, device=sources.device)[turns]
        factor = component * weights.sqrt()[:, None] / sent_like(self._equation.spread, sources)
        each = (
            channels[..., None] * factor.repeat_interleave(self.form.terms, 0)[:, None]
        ).flatten(2)
        if (coupling := self._equation.coupling) is not None:
            assert self.form.exact
            each[0] += each[-1] @ coupling.T.to(each)
        offsets = factor if self._has_offset else factor[:, :0]
        batch = Batch(features, each, (factor * sources).sum(1), offsets)
        source = batch.residuals(network.linear_part(features)) if network.direct else batch.source
        return Batch(
            *(
                part.to(self.form.dtype)
                for part in (features, each * network.scale, source, offsets)
            )
        )
