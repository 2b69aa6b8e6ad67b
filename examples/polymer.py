"""A bead-spring chain's diffusion against its length, with and without hydrodynamic interactions.

Without them D falls as 1/N, which is Rouse's law. With them each bead drags the others along, and D
tends to Zimm's 1/√N.
"""

import torch
from common import draw, options, panels, save

import torchcv as cv

arguments = options(__doc__)
lengths, rtol = ([2], 0.1) if arguments.quick else ([2, 3, 4, 6, 8], 1e-2)


def springs(q):
    return q.unflatten(-1, (-1, 3)).diff(dim=-2).square().sum((-1, -2)) / 2


def rotne_prager(q, radius=0.5):
    """For beads of mobility 1. The second form holds where two overlap, and for a bead with itself."""
    x, eye = q.unflatten(-1, (-1, 3)), torch.eye(3)
    gap = (x[..., :, None, :] - x[..., None, :, :]) / radius
    r = gap.norm(dim=-1)[..., None, None].clamp_min(1e-9)
    along = gap[..., :, None] * gap[..., None, :] / r**2
    far = (eye + along) * (0.75 / r) + (eye - 3 * along) * (0.5 / r**3)
    near = eye + (along - 3 * eye) * (3 / 32 * r)
    return torch.where(r > 2, far, near).transpose(-3, -2).reshape(*q.shape, -1)


def diffusion(beads, mobility, **goal):
    chain = cv.Overdamped(springs, 3 * int(beads), mobility=mobility)
    centre = torch.eye(3).repeat(1, int(beads)) / int(beads)
    return cv.effective_diffusion(chain, of=centre, entries="mean-diagonal", **goal)


figure, (axes,) = panels(1)
for label, mobility in (("with hydrodynamics", rotne_prager), ("without", None)):
    curve = cv.sweep(
        diffusion, lambda n, m=mobility: (n, m), lengths, rtol=rtol, **arguments.shared
    )
    print(f"{label}\n{curve}")
    draw(axes, curve, fmt="o-", label=label)
axes.set(xlabel="beads", ylabel="D", xscale="log", yscale="log")
axes.legend()
save(figure, arguments.output / "polymer.png")
