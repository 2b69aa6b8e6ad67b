"""Diffusion in a tilted washboard, which near the critical tilt far exceeds free diffusion.

The exact curves are the quadratures of Reimann and co-workers, Phys. Rev. Lett. 87, 010602.
"""

import math
from functools import partial

import numpy as np
from common import draw, options, panels, save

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


def washboard(beta, force):
    return cv.Overdamped(lambda x: -x[..., 0].cos(), 1, beta=beta, force=force, period=2 * math.pi)


arguments = options(__doc__)
betas, forces = ([3], [1.0]) if arguments.quick else ([3, 10], np.linspace(0.6, 2, 8))
goal = {"rtol": 0.05 if arguments.quick else 0.01, **arguments.shared}
mean_pull = partial(cv.average, f=lambda x: x[..., 0].sin())
figure, (left, right) = panels(2)
for beta in betas:
    velocity = forces - cv.sweep(mean_pull, partial(washboard, beta), forces, **goal)
    gain = beta * cv.sweep(cv.effective_diffusion, partial(washboard, beta), forces, **goal)
    print(f"D/D₀ at β = {beta}\n{gain}\nexactly", *(f"{exact(f, beta)[1]:.3f}" for f in forces))
    tilts = np.linspace(0, 2.1, 150)
    curves = np.array([exact(force, beta) for force in tilts]).T
    for axes, curve, points in zip((left, right), curves, (velocity, gain), strict=True):
        (line,) = axes.plot(tilts, curve, linewidth=1, label=f"exact, β = {beta}")
        draw(axes, points, fmt="o", markersize=4, color=line.get_color())
left.set(xlabel="force F", ylabel="mean velocity")
right.set(xlabel="force F", ylabel="diffusion over that of a free particle")
left.legend()
save(figure, arguments.output / "giant_diffusion.png")
