"""Thermal conductivity of a short pinned ring with a thermostat on each site, against anharmonicity."""

import torch
from common import options, panels, save

import torchcv as cv

SITES, FRICTION = 4, 1.0


def conductivity(quartic, rtol):
    """κ = β² ρ(J, J)/N for the total energy current J, at β = 1."""

    def potential(q):
        stretch = q.roll(-1, -1) - q
        return (q**2 / 2 + stretch**2 / 2 + quartic * stretch**4 / 4).sum(-1)

    def current(x):
        q, p = x.chunk(2, -1)
        stretch = q.roll(-1, -1) - q
        return -((p + p.roll(-1, -1)) / 2 * (stretch + quartic * stretch**3)).sum(-1) / SITES**0.5

    system = cv.Langevin(potential, SITES, friction=FRICTION)
    return cv.estimate(system, current, rtol=rtol, **arguments.shared)


arguments = options(__doc__)
quartics, rtol = ([0.5], 0.1) if arguments.quick else ([0, 0.25, 0.5, 1, 2], 0.01)
# As a tensor, the coefficient is an argument of the kernels, so a new value compiles nothing.
results = [conductivity(torch.tensor(float(quartic)), rtol) for quartic in quartics]
for quartic, result in zip(quartics, results, strict=True):
    print(f"quartic {quartic:4}: κ = {result:.4f}")

# In a harmonic ring each mode k carries its group velocity squared for a time 1/γ.
k = 2 * torch.pi * torch.arange(SITES) / SITES
harmonic = float((k.sin() ** 2 / (3 - 2 * k.cos())).mean() / FRICTION)
print(f"harmonic ring, exactly: {harmonic:.4f}")
figure, (axes,) = panels(1)
axes.errorbar(
    quartics, [float(r) for r in results], [float(2 * r.stderr + r.bias) for r in results], fmt="o-"
)
axes.plot(0, harmonic, "kx", markersize=12, label="exact")
axes.set(xlabel="quartic coefficient", ylabel="thermal conductivity")
axes.legend()
save(figure, arguments.output / "thermal_conductivity.png")
