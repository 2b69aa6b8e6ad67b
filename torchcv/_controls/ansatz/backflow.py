"""The term in three particles that matters most in a dense fluid, at the cost of sums over pairs.

Its neighbours push particle i by Vᵢ = Σₖ a(rᵢₖ)·dᵢₖ, and so stretch each pair by d·(Vᵢ − Vⱼ). To
first order in that, a sum over pairs gains Σᵢ Vᵢ·Wᵢ, with Wᵢ = Σⱼ b(rᵢⱼ)·(ωᵢⱼ·dᵢⱼ)·dᵢⱼ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ...kernels import added_at
from .radial import GapMotion, PairJet, Radial, differences, total


def _weighted(jets: Sequence[PairJet], weights: Tensor) -> PairJet:
    values, gradients, generated = zip(*jets, strict=True)
    mixed = lambda parts: total(map(torch.mul, parts, weights))
    return PairJet(mixed(values), [*map(mixed, zip(*gradients, strict=True))], mixed(generated))


class Backflow(nn.Module):
    """a is the `radial`'s first function, and b has the `coefficients`.

    `particles` has their positions, (count, axes), and `pairs` the numbers of those with an ω. For
    each output ω has only the components `axes`, whose `weights` are consecutive rows.
    """

    TENSORS = "particles", "pairs", "weights", "coefficients"
    particles: Tensor
    pairs: Tensor
    weights: Tensor
    coefficients: Tensor

    def __init__(self, radial: Radial, axes: Sequence[Sequence[int]], *tensors: Tensor) -> None:
        super().__init__()
        self.radial, self.axes = radial, [list(each) for each in axes]
        for name, tensor in zip(self.TENSORS, tensors, strict=True):
            self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    @property
    def _every(self) -> Tensor:
        count = len(self.particles)
        return torch.triu_indices(count, count, 1, device=self.pairs.device)

    def _motion(
        self, pairs: Tensor, x: Tensor, box: Sequence[float], drift: Tensor, variances: Tensor
    ) -> GapMotion:
        return GapMotion.of(x, self.particles[pairs].mT, box, drift, variances)

    def _pushes(self, motion: GapMotion) -> list[PairJet]:
        """The terms of V along each axis."""
        first = self.radial(motion.square, motion.square.new_ones(1))
        return motion.jets(first, [[axis] for axis in range(len(motion.gap))])

    def _pulls(self, motion: GapMotion) -> Iterator[list[PairJet]]:
        """The same for the W of each output."""
        radial = self.radial(motion.square, self.coefficients)
        rows = self.weights.to(motion.square).split([len(each) for each in self.axes])
        for axes, weights in zip(self.axes, rows, strict=True):
            yield [
                _weighted(motion.jets(radial, [[own, axis] for own in axes]), weights)
                for axis in range(len(motion.gap))
            ]

    def _at_particles(self, pairs: Tensor, terms: Tensor, is_odd: bool = True) -> Tensor:
        # One end at a time, or a kernel would store the terms that both share.
        first, second = pairs.to(terms.device)
        sums = added_at(terms.new_zeros(len(terms), len(self.particles)), 1, first, terms)
        return added_at(sums, 1, second, -terms if is_odd else terms)

    def _field(self, pairs: Tensor, jet: PairJet) -> PairJet:
        """At each particle, with the slopes along its own position."""
        value, generated = (self._at_particles(pairs, each) for each in (jet.value, jet.generated))
        return PairJet(
            value, [self._at_particles(pairs, g, False) for g in jet.gradient], generated
        )

    def values(self, x: Tensor, box: Sequence[float]) -> Tensor:
        """(K, outputs)."""
        every, own = (self._motion(each, x, box, x, x) for each in (self._every, self.pairs))
        pushed = [self._at_particles(self._every, each.value) for each in self._pushes(every)]
        products = (
            total(
                v * self._at_particles(self.pairs, w.value)
                for v, w in zip(pushed, pulls, strict=True)
            )
            for pulls in self._pulls(own)
        )
        return torch.stack([each.sum(1) for each in products], 1)

    def derivatives(
        self, x: Tensor, box: Sequence[float], drift: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient, (K, size, outputs), and the generator, (K, outputs)."""
        kinds = self._every, self.pairs
        every, own = (self._motion(each, x, box, drift, variances) for each in kinds)
        pushes, pushes_of_own = self._pushes(every), self._pushes(own)
        pushed = [self._field(kinds[0], each) for each in pushes]
        shakes = [variances[:, each] for each in self.particles.T.to(x.device)]
        places = torch.cat([self.particles[each].mT.flatten() for each in kinds]).to(x.device)
        gradients, generated = [], []
        for pulls in self._pulls(own):
            pulled = [self._field(self.pairs, each) for each in pulls]
            at_sites = total(
                v.value * w.generated + w.value * v.generated + _crossed(v, w, shakes)
                for v, w in zip(pushed, pulled, strict=True)
            )
            at_pairs = total(
                _crossed(v, w, own.shakes) for v, w in zip(pushes_of_own, pulls, strict=True)
            )
            generated.append(at_sites.sum(1) + at_pairs.sum(1))
            slopes = *_slopes(pushes, pulled, kinds[0]), *_slopes(pulls, pushed, self.pairs)
            gradients.append(added_at(torch.zeros_like(x), 1, places, torch.cat(slopes, 1)))
        return torch.stack(gradients, 2), torch.stack(generated, 1)


def _crossed(v: PairJet, w: PairJet, variances: Sequence[Tensor]) -> Tensor:
    """Itô's term in the generator of their product."""
    return total(m * a * b for m, a, b in zip(variances, v.gradient, w.gradient, strict=True))


def _slopes(terms: Sequence[PairJet], field: Sequence[PairJet], pairs: Tensor) -> list[Tensor]:
    """Of the product of the terms' sum with the `field` held fixed: by each end, along each axis."""
    across = [differences(each.value, pairs[:, None])[0] for each in field]
    by_axis = zip(*(each.gradient for each in terms), strict=True)
    first = [total(map(torch.mul, each, across)) for each in by_axis]
    return [*first, *map(torch.neg, first)]
