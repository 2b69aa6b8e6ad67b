"""Generalized Hamiltonian Monte Carlo, whose cost grows like that of a force."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundation.caching import cached
from .._foundation.functions import Function, gradient
from ..kernels import Loop, Noise, sent
from .ensemble import as_uniforms, double, sampling_loop

# A run has so many trajectories, and its friction forgets the momenta about once in each.
TRAJECTORIES = 8
_DESCENT_STEPS = 128
# Rprop's usual factors, for a slope that keeps its sign and for one that turns.
_LONGER, _SHORTER = 1.2, 0.5


class Reached(NamedTuple):
    """For each chain: (q, p), its log-density, its mean acceptance and its mean square slopes."""

    states: Tensor
    log_mu: Tensor
    acceptance: Tensor
    power: Tensor


class Ghmc:
    """Langevin trajectories by the splitting ABOBA, each accepted by its error in the energy.

    One that is rejected reverses the momenta, so the law is exact at any step (Sivak, Chodera and
    Crooks, Phys. Rev. X 3, 011007). `strides` is the distance that a unit momentum covers in a step.
    """

    def __init__(self, log_density: Function, periods: Tensor) -> None:
        self._log_density, self._periods, self._dim = log_density, periods, len(periods)

    @cached
    def _descent(self, device: torch.device) -> Loop:
        longest = sent(torch.where(self._periods > 0, self._periods / 20, math.inf), device)

        def step(q: Tensor, lengths: Tensor, last: Tensor, _: Tensor) -> list[Tensor]:
            slope = gradient(self._log_density, q)
            signs = slope.where(slope == slope, 0).sign()
            turned = signs * last
            factor = torch.where(turned > 0, _LONGER, torch.where(turned < 0, _SHORTER, 1))
            lengths = torch.minimum(lengths * factor, longest)
            return [q + signs * lengths, lengths, signs * (turned >= 0)]

        return sampling_loop([self._dim] * 3, device, step, Noise())

    def relaxed(self, q: Tensor, lengths: Tensor, rounds: int = 1) -> Tensor:
        """Near the bottom of a well, by Rprop. It takes only signs, so no overlap is too deep."""
        loop = self._descent(q.device)
        carry = loop.carry([q, lengths.expand_as(q)])
        loop.run(carry, reads=rounds * _DESCENT_STEPS)
        return loop.parts(carry)[0]

    @cached
    def _loop(self, device: torch.device) -> tuple[Loop, Tensor]:
        dim = self._dim
        settings = double(device).new_zeros(dim + 3)
        halves, (kept, shake, slack) = settings[:dim], settings[dim:]

        def step(x: Tensor, heat: Tensor, _: Tensor, power: Tensor, *rest: Tensor) -> list[Tensor]:
            (q, p), (*saved, normals) = x.chunk(2, 1), rest
            q = q + halves * p
            slope = gradient(self._log_density, q)
            cold = p + halves * slope
            hot = kept * cold + shake * normals[:, :dim]
            p = hot + halves * slope
            heat = heat + (hot * hot - cold * cold).sum(1, keepdim=True) / 2
            x = torch.cat([q + halves * p, p], 1)
            return [x, heat, normals[:, dim:], power + slope * slope, *saved]

        def judge(
            x: Tensor, heat: Tensor, normal: Tensor, power: Tensor, *saved: Tensor
        ) -> list[Tensor]:
            (old, old_log_mu, chances), (q, p) = saved, x.chunk(2, 1)
            log_mu = self._log_density(q)[:, None]
            kinetic = (p * p - old[:, dim:].square()).sum(1, keepdim=True) / 2
            gain = log_mu - old_log_mu - kinetic + heat
            gain = gain.where(gain == gain, -math.inf)
            accept = as_uniforms(normal).log() < gain + slack
            x = torch.where(accept, x, torch.cat([old[:, :dim], -old[:, dim:]], 1))
            log_mu, chances = log_mu.where(accept, old_log_mu), chances + gain.clamp_max(0).exp()
            return [x, torch.zeros_like(heat), normal, power, x, log_mu, chances]

        widths = [2 * dim, 1, 1, dim, 2 * dim, 1, 1]
        loop = Loop(widths, double(device), advance=step, observe=judge, noise=Noise(dim + 1))
        return loop, settings

    @property
    def obstacle(self) -> str | None:
        """Why it runs unfused, if it does."""
        return self._loop(torch.device("cpu"))[0].obstacle

    def seconds(self, steps: int, relaxing: bool = False) -> float:
        """A model of what a CPU takes for one chain."""
        loop = self._loop(torch.device("cpu"))[0]
        return loop.seconds(steps + relaxing * _DESCENT_STEPS)

    def run(
        self, x: Tensor, strides: Tensor, seed: int, first: int, steps: int, heating: bool = False
    ) -> Reached:
        """The error of a cold state is always of one sign, so `heating` rejects only a blow-up."""
        (loop, settings), stride = self._loop(x.device), steps // TRAJECTORIES
        kept = math.exp(-1 / stride)
        numbers = strides.new_tensor([kept, math.sqrt(1 - kept**2), heating * self._dim])
        settings.copy_(sent(torch.cat([strides / 2, numbers]), x.device))
        carry = loop.carry({0: x, 4: x, 5: x.new_full((len(x), 1), -math.inf)})
        # This accepts the start, and so finds its log-density.
        loop.run(carry, stride=0)
        x, _, _, power, _, log_mu, chances = loop.parts(carry)
        chances.zero_()
        loop.run(carry, seed=seed, replica=first, stride=stride, reads=TRAJECTORIES)
        return Reached(x, log_mu[:, 0], chances[:, 0] / TRAJECTORIES, power / steps)
