"""An exponential integrator for Langevin dynamics at high friction."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from .._dynamics.dynamics import Dynamics
from .._dynamics.kinetic import Kinetic
from .._dynamics.matrices import root
from .scheme import Rates, Scheme, Step
from .thermostat import Modes, applying, has_modes

# Below this γ·dt, series replace differences that would cancel.
_SMALL, _TERMS = 0.1, 10
# Up to critical damping the slower rate is ω, and beyond it at most this times ω²/γ.
_OVERDAMPED_RATE = 2


def _phi(order: int, a: Tensor) -> Tensor:
    """Σₖ (−a)ᵏ/(k + order)!, which is exp(−a) with its first terms taken off."""
    if not order:
        return (-a).exp()
    series = sum((-a) ** k / math.factorial(k + order) for k in range(_TERMS))
    direct = (1 / math.factorial(order - 1) - _phi(order - 1, a)) / a.clamp_min(_SMALL)
    return direct.where(a > _SMALL, series)


class Exponential(Scheme):
    """Friction and noise are exact, and the force is taken to change linearly within a step.

    It has order 2 at any friction, and becomes Heun's scheme in the overdamped limit. So a step may
    be far longer than the friction's own time, where BAOAB would run at the wrong speed.
    """

    name, order, usual_step = "exponential", 2, 0.2
    draws_per_noise = 2
    dynamics: Kinetic

    @staticmethod
    def fits(dynamics: Dynamics) -> bool:
        if not (isinstance(dynamics, Kinetic) and has_modes(dynamics)):
            return False
        # In the overdamped limit an oblique wall reflects by the friction, and not by the mass.
        return dynamics.is_diagonal or not dynamics.geometry.bounds

    def explicit_drift(self, x: Tensor) -> Tensor:
        return self.dynamics.hamiltonian_drift(x)

    def driving_drift(self, x: Tensor) -> Tensor:
        dim = self.dynamics.dim
        return functional.pad(self.dynamics.force(x[:, :dim]), (dim, 0))

    def _slowed(self, frequency: float) -> float:
        rate = _OVERDAMPED_RATE * frequency
        # A hidden clock has the least friction, none.
        damping = Modes.of(self.dynamics).rates.detach().flatten().sort().values
        least = float(damping[int(self.dynamics.geometry.hides_clock)])
        return rate and frequency * rate / max(rate, least)

    def stable_step(self, rates: Rates) -> float:
        return super().stable_step(rates._replace(stiff=self._slowed(rates.stiff)))

    def pace(self, rates: Rates) -> float:
        drive = self.dynamics.geometry.drive
        driving = 2 * math.pi / drive.cycle if drive else 0
        return max(self._slowed(rates.explicit), driving) or rates.fastest

    def stepper(self, dt: float, like: Tensor) -> Step:
        dynamics, confined, modes = self.dynamics, self._confiner(like), Modes.of(self.dynamics)
        a, heat = modes.rates * dt, 1 / dynamics.beta.to(modes.rates)
        one, two, three = (_phi(order, a) for order in (1, 2, 3))
        # The first draws are the Brownian increment, and the others what it leaves of the noise.
        rest = 2 * (_phi(1, 2 * a) - one**2) / a.clamp_min(_SMALL**3)
        rest = rest.where(a > _SMALL**3, a / 6 * (1 - a))
        shaken, own = root(2 * a * heat), root(rest * heat)
        decay, kick, late_kick = (
            applying(modes.on_momenta(factors), like)
            for factors in ((-a).expm1(), dt * one, dt * two)
        )
        glide, fall, late_fall = (
            applying(modes.to_positions(factors), like)
            for factors in (dt * one, dt**2 * two, dt**2 * three)
        )
        shake = applying(modes.noise(dt * shaken * two, dual=True), like)
        jitter = applying(modes.noise(-dt * own, dual=True), like)
        jolt, own_jolt = (applying(modes.noise(each), like) for each in (shaken * one, a * own))

        def exponential(x: Tensor, draws: Tensor) -> Tensor:
            (q, p), (brownian, other) = x.chunk(2, 1), draws.chunk(2, 1)
            force = dynamics.force(q)
            q = q + (glide(p) + fall(force) + shake(brownian) + jitter(other))
            change = dynamics.force(q) - force
            p = p + (decay(p) + kick(force) + late_kick(change) + jolt(brownian) + own_jolt(other))
            return confined(torch.cat([q + late_fall(change), p], 1))

        return exponential
