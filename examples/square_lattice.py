"""Mobility of a square lattice of coupled rotors in a field, against their coupling.

`estimate` finds each rotor's neighbours from the potential, and shares one small network among them.
"""

import math

from common import draw, options, panels, save

import torchcv as cv

arguments = options(__doc__)
side, couplings, rtol = (3, [0.1], 0.02) if arguments.quick else (6, [0, 0.1, 0.2], 1e-3)


def lattice(coupling):
    """The mobility is β·ρ of this velocity, for a force that is shared among all rotors."""

    def potential(q):
        q = q.unflatten(-1, (side, side))
        bonds = (q - q.roll(1, -1)).cos() + (q - q.roll(1, -2)).cos()
        return -(q.cos() / 2 + coupling * bonds).sum((-1, -2))

    system = cv.Langevin(potential, side * side, period=2 * math.pi)
    return system, lambda x: system.velocity(x).sum(-1) / side


mobility = cv.sweep(cv.estimate, lattice, couplings, rtol=rtol, **arguments.shared)
print(mobility)

alone = cv.Langevin(lambda q: -q[..., 0].cos() / 2, 1, period=2 * math.pi)
figure, (axes,) = panels(1)
draw(axes, mobility, fmt="o-", label=f"{side} × {side}")
single = float(cv.mobility(alone, rtol=rtol, **arguments.shared))
axes.plot(0, single, "kx", markersize=12, label="one rotor")
axes.set(xlabel="coupling", ylabel="mobility")
axes.legend()
save(figure, arguments.output / "square_lattice.png")
