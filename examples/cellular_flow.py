"""The effective diffusivity of a tracer in a cellular flow, against the Péclet number.

Stirring adds Pe²/8 of the molecular diffusivity at first. In the end the total grows like √Pe,
since the tracer passes from cell to cell only through thin layers.
"""

import math

import numpy as np
import torch
from common import draw, options, panels, save

import torchcv as cv


def flow(x):
    """Its stream function is sin x · sin y."""
    a, b = x.unbind(-1)
    return torch.stack([a.sin() * b.cos(), -a.cos() * b.sin()], -1)


def tracer(peclet):
    """The flow is incompressible, so the stationary density is flat."""
    flat = lambda x: 0 * x[..., 0]
    return cv.SDE(flow, (2 / peclet).sqrt(), dim=2, log_density=flat, period=2 * math.pi)


arguments = options(__doc__)
numbers = np.array([3.0] if arguments.quick else [0.3, 1, 3, 10, 30, 100])
goal = {"rtol": 0.05 if arguments.quick else 0.01, **arguments.shared}
gain = numbers * cv.sweep(cv.effective_diffusion, tracer, numbers, entries="mean-diagonal", **goal)
print(f"D/κ\n{gain}")

figure, (left, right) = panels(2)
x, y = np.meshgrid(*[np.linspace(0, 2 * math.pi, 100)] * 2)
left.contour(x, y, np.sin(x) * np.sin(y), levels=15, colors="gray", linewidths=0.7)
left.set(title="streamlines", xlabel="x", ylabel="y", aspect="equal")
low, high = np.geomspace(0.2, 3), np.geomspace(2, 150)
right.plot(low, 1 + low**2 / 8, ":", color="gray", label="1 + Pe²/8")
right.plot(high, float(gain[-1]) * np.sqrt(high / numbers[-1]), "--", color="gray", label="∝ √Pe")
draw(right, gain, fmt="o", label="estimated")
right.set(xscale="log", yscale="log", xlabel="Péclet number 1/κ", ylabel="D/κ")
right.legend()
save(figure, arguments.output / "cellular_flow.png")
