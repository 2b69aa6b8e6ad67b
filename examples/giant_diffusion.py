"""Diffusion in a tilted washboard, which near the critical tilt far exceeds free diffusion.

The exact curves are the quadratures of Reimann and co-workers, Phys. Rev. Lett. 87, 010602.
"""

import math

import numpy as np
from common import options, panels, save

import torchcv as cv


def exact(force, beta):
    """The mean velocity, and the diffusion over that of a free particle."""
    x = np.linspace(0, 2 * math.pi, 128, endpoint=False)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(128)
    y, energy = math.pi * (nodes + 1), lambda z: beta * (-np.cos(z) - force * z)
    ahead = np.exp(energy(x) - energy(x - y)) @ weights / 2
    behind = np.exp(energy(x + y) - energy(x)) @ weights / 2
    velocity = -math.expm1(-2 * math.pi * beta * force) / (2 * math.pi * beta * ahead.mean())
    return velocity, np.mean(ahead**2 * behind) / ahead.mean() ** 3


arguments = options(__doc__)
betas, forces = ([3], [1.0]) if arguments.quick else ([3, 10], np.linspace(0.6, 2, 8))
tolerance = 0.05 if arguments.quick else 0.01
figure, (left, right) = panels(2)
for beta in betas:
    rows = []
    for force in forces:
        system = cv.Overdamped(
            lambda x: -x[..., 0].cos(), dim=1, beta=beta, force=force, period=2 * math.pi
        )
        pull = cv.average(system, lambda x: x[..., 0].sin(), rtol=tolerance, **arguments.shared)
        velocity = force - pull
        gain = beta * cv.effective_diffusion(system, rtol=tolerance, **arguments.shared)[0, 0]
        rows.append([(float(each), float(each.stderr + each.bias)) for each in (velocity, gain)])
        print(
            f"β = {beta:2}, F = {force:.1f}: D/D₀ = {gain:.3f}, exactly {exact(force, beta)[1]:.3f}"
        )
    tilts = np.linspace(0, 2.1, 150)
    curves = np.array([exact(force, beta) for force in tilts]).T
    for axes, curve, points in zip(
        (left, right), curves, np.transpose(rows, (1, 2, 0)), strict=True
    ):
        (line,) = axes.plot(tilts, curve, linewidth=1, label=f"exact, β = {beta}")
        axes.errorbar(forces, *points, fmt="o", markersize=4, color=line.get_color())
left.set(xlabel="force F", ylabel="mean velocity")
right.set(xlabel="force F", ylabel="diffusion over that of a free particle")
left.legend()
save(figure, arguments.output / "giant_diffusion.png")
