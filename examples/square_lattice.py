"""Mobility of a square lattice of coupled rotors in a field, against their coupling.

`neighbours=` tells `estimate` which sites each site's share of the control depends on.
"""

import math

import torch
from common import options, panels, save

import torchcv as cv

arguments = options(__doc__)
side, couplings, rtol = (3, [0.1], 0.02) if arguments.quick else (6, [0, 0.1, 0.2], 1e-3)
sites = torch.arange(side * side).view(side, side)
cross = [sites, *(sites.roll(step, axis) for axis in (0, 1) for step in (1, -1))]
neighbours = torch.stack(cross, -1).flatten(0, 1)


def mobility(coupling):
    """β·ρ of the mean velocity, for a force that is shared among all rotors."""

    def potential(q):
        q = q.unflatten(-1, (side, side))
        bonds = (q - q.roll(1, -1)).cos() + (q - q.roll(1, -2)).cos()
        return -(q.cos() / 2 + coupling * bonds).sum((-1, -2))

    system = cv.Langevin(potential, side * side, period=2 * math.pi)
    velocity = lambda x: system.velocity(x).sum(-1) / side
    return cv.estimate(system, velocity, rtol=rtol, neighbours=neighbours, **arguments.shared)


results = [mobility(torch.tensor(float(coupling))) for coupling in couplings]
for coupling, result in zip(couplings, results, strict=True):
    print(f"coupling {coupling}: mobility = {result:.5f}")

alone = cv.Langevin(lambda q: -q[..., 0].cos() / 2, 1, period=2 * math.pi)
figure, (axes,) = panels(1)
errors = [float(2 * r.stderr + r.bias) for r in results]
axes.errorbar(couplings, list(map(float, results)), errors, fmt="o-", label=f"{side} × {side}")
single = float(cv.mobility(alone, rtol=rtol, **arguments.shared))
axes.plot(0, single, "kx", markersize=12, label="one rotor")
axes.set(xlabel="coupling", ylabel="mobility")
axes.legend()
save(figure, arguments.output / "square_lattice.png")
