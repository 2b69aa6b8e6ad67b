"""Conductivity of an electrolyte of soft Brownian ions against concentration, beside Nernst–Einstein.

At β = 1 it is the concentration times the diffusion coefficient of Σ eᵢxᵢ/√N. Nernst and Einstein put
the ions' own diffusion in the place of that, as if unlike ions did not move together.
"""

import torch
from common import draw, options, panels, save

import torchcv as cv

arguments = options(__doc__)
count, concentrations, rtol = (
    (4, [0.05], 0.2) if arguments.quick else (16, [0.02, 0.05, 0.1, 0.17, 0.25], 1e-2)
)
charges, (i, j) = torch.tensor([1.0, -1.0]).repeat(count // 2), torch.triu_indices(count, count, 1)
dipole = torch.kron(charges, torch.eye(3)) / count**0.5


def electrolyte(concentration):
    box = float(count / concentration) ** (1 / 3)

    def potential(q):
        q = q.unflatten(-1, (count, 3))
        gap = q[..., i, :] - q[..., j, :]
        square = (gap - box * (gap / box).round()).square().sum(-1)
        screened = 3 * charges[i] * charges[j] * (1 - square / 4).relu() ** 2
        return (10 * (1 - square).relu() ** 2 + screened).sum(-1)

    return cv.Overdamped(potential, 3 * count, period=box)


shared = {"entries": "mean-diagonal", "rtol": rtol, **arguments.shared}
collective, own = (
    cv.sweep(cv.effective_diffusion, electrolyte, concentrations, of=weights, **shared)
    for weights in (dipole, None)
)
conductivity, nernst_einstein = collective * concentrations, own * concentrations
print(f"conductivity\n{conductivity}\nNernst–Einstein\n{nernst_einstein}")

figure, (whole, molar) = panels(2)
for axes, curves in ((whole, (conductivity, nernst_einstein)), (molar, (collective, own))):
    draw(axes, curves[0], fmt="o-", label="Green–Kubo")
    draw(axes, curves[1], fmt="s--", label="Nernst–Einstein")
whole.set(xlabel="concentration", ylabel="conductivity")
molar.set(xlabel="concentration", ylabel="conductivity of each ion")
whole.legend()
save(figure, arguments.output / "electrolyte.png")
