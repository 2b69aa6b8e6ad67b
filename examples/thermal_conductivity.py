"""Thermal conductivity of a pinned anharmonic ring with a thermostat on each site, against its length.

`estimate` finds that the ring's sites are alike, and shares one small network among them. The
control of each ring is where training begins on the next.
"""

import torch
from common import options, panels, save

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


arguments = options(__doc__)
lengths, rtol = ([4, 8], 0.1) if arguments.quick else ([4, 6, 8, 16, 32, 64, 128], 1e-3)
results, control = [], None
for sites in lengths:
    system = cv.Langevin(potential, sites, friction=FRICTION)
    # κ = β² ρ(J, J)/N, at β = 1.
    result = cv.estimate(system, current, rtol=rtol, control=control, **arguments.shared) / sites
    # A shorter ring has no room for the network's whole neighbourhood.
    control = result.control if sites > 4 else None
    results.append(result)
    print(f"{sites:3} sites: κ = {result:.5f}   harmonic {harmonic(sites):.5f}")

figure, (axes,) = panels(1)
errors = [float(2 * r.stderr + r.bias) for r in results]
axes.errorbar(lengths, list(map(float, results)), errors, fmt="o-", label=f"quartic {QUARTIC}")
axes.plot(lengths, list(map(harmonic, lengths)), "kx--", label="harmonic, exact")
axes.set(xscale="log", xlabel="sites", ylabel="thermal conductivity")
axes.legend()
save(figure, arguments.output / "thermal_conductivity.png")
