"""Thermal conductivity of a pinned anharmonic ring with a thermostat on each site, against its length.

`estimate` finds that the ring's sites are alike, and shares one small network among them. The
control of each ring is where training begins on the next.
"""

import torch
from common import draw, options, panels, save

import torchcv as cv

QUARTIC, FRICTION = 0.5, 1.0


def potential(q):
    stretch = q.roll(-1, -1) - q
    return (q**2 / 2 + stretch**2 / 2 + QUARTIC * stretch**4 / 4).sum(-1)


def current(x):
    q, p = x.chunk(2, -1)
    stretch = q.roll(-1, -1) - q
    return -((p + p.roll(-1, -1)) / 2 * (stretch + QUARTIC * stretch**3)).sum(-1)


def harmonic(sites):
    """Without the quartic term, each mode k carries its group velocity squared for a time 1/γ."""
    k = 2 * torch.pi * torch.arange(sites) / sites
    return float((k.sin() ** 2 / (3 - 2 * k.cos())).mean() / FRICTION)


def ring(sites):
    return cv.Langevin(potential, int(sites), friction=FRICTION), current


arguments = options(__doc__)
lengths, rtol = ([6, 8], 0.1) if arguments.quick else ([6, 8, 16, 32, 64, 128], 1e-3)
# κ = β² ρ(J, J)/N, at β = 1.
conductivity = cv.sweep(cv.estimate, ring, lengths, rtol=rtol, **arguments.shared) / lengths
print(conductivity, "\nharmonic", *(f"{harmonic(sites):.5f}" for sites in lengths))

figure, (axes,) = panels(1)
draw(axes, conductivity, fmt="o-", label=f"quartic {QUARTIC}")
axes.plot(lengths, list(map(harmonic, lengths)), "kx--", label="harmonic, exact")
axes.set(xscale="log", xlabel="sites", ylabel="thermal conductivity")
axes.legend()
save(figure, arguments.output / "thermal_conductivity.png")
