"""Whether the states of a user's sampler can be stationary."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._foundation.functions import gradient
from .._foundation.seeds import host_generator
from .._structure.scales import Scales

# Nudges of each state, from this share of the spread up to all of it.
_NUDGES, _LEAST_NUDGE = 4, 1e-3
# A sampler that is merely too wide stays below this, and gets a warning.
_IMPOSSIBLE_GAIN = 100
_LAYOUT = "Check the order of its coordinates, and that no particles overlap"


def impossibility(scales: Scales) -> str | None:
    """From a draw of μ, a blind nudge raises log μ by more than t with a chance below e⁻ᵗ."""
    dynamics, generator = scales.dynamics, host_generator()
    q = scales.states[:, : dynamics.dim].repeat(_NUDGES, 1)
    normals = torch.randn(q.shape, dtype=q.dtype, generator=generator)
    sizes = _LEAST_NUDGE ** torch.rand(len(q), 1, dtype=q.dtype, generator=generator)
    here = dynamics.log_density(q)
    nudged = q + sizes * normals * scales.spread[: dynamics.dim]
    gains = (dynamics.log_density(nudged) - here) * dynamics.geometry.bounds.holds(nudged)
    gain = float(gains.nan_to_num(0).max())
    start = f"sampler must return states of the stationary law, but the {dynamics.density_name}"
    if (here.isnan() | (here == -math.inf)).any():
        return f"{start} is not finite at some of them. {_LAYOUT}"
    if gain > _IMPOSSIBLE_GAIN:
        return f"{start} makes one of them exp({gain:.2g}) times rarer than a state beside it. {_LAYOUT}"
    return None


def _fails_stein_test(scales: Scales) -> bool:
    """Tests E[Lφ] = 0 on simple φ; with a density, for the overdamped L that it defines."""
    dynamics, x = scales.dynamics, scales.states
    if dynamics.has_density:
        thermal = -gradient(dynamics.kinetic_energy, x)[:, dynamics.dim :]
        drift = torch.cat([gradient(dynamics.log_density, x[:, : dynamics.dim]), thermal], 1)
        diffusion = torch.ones_like(x)
    else:
        drift, diffusion = dynamics.drift(x), dynamics.noise(x).square().sum(-2) / 2
    z, periodic = (x - scales.centre) / scales.spread, scales.periods > 0
    slopes = torch.stack(
        [torch.where(periodic, z.cos(), 1), torch.where(periodic, z.sin(), z.tanh())]
    )
    bends = torch.stack(
        [torch.where(periodic, -z.sin(), 0), torch.where(periodic, z.cos(), 1 - z.tanh() ** 2)]
    )
    geometry = dynamics.geometry
    if geometry.curved or dynamics.reflects_obliquely(x[:8]):
        return False
    if geometry.bounds:
        # The slope of φ must vanish at a bound.
        def fading(y: Tensor) -> Tensor:
            ways = (end - y for end in geometry.bounds.limits(y))
            return math.prod((way / scales.spread).clamp(-9, 9).tanh().square() for way in ways)  # type: ignore[return-value]

        bends = bends * fading(x) + slopes * gradient(fading, x) * scales.spread
        slopes = slopes * fading(x)
    generated = drift * slopes + diffusion * bends / scales.spread
    generated[..., geometry.free.moved] = 0
    return bool((generated.mean(1).abs() > 6.5 * generated.std(1) / math.sqrt(len(x))).any())


def suspicion(scales: Scales) -> str | None:
    """What is likely to be wrong with states that are not impossible."""
    states = scales.states
    is_all_free = len(scales.dynamics.geometry.free.axes) == scales.dynamics.size
    if len(states.unique(dim=0)) < len(states) / 2 and not is_all_free:
        return "the sampler repeats its states, so they are not independent draws"
    return (
        "the sampler's states are not stationary for this system"
        if _fails_stein_test(scales)
        else None
    )
