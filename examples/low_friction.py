"""Mobility against friction, down to γ = 0.01, for a separable and a non-separable potential."""

import math
from functools import partial

from common import draw, options, panels, save

import torchcv as cv


def problem(delta, friction):
    def potential(q):
        a, b = q.cos().unbind(-1)
        return -(a + b) / 2 - delta * a * b

    return cv.Langevin(potential, dim=2, friction=friction, period=2 * math.pi), lambda x: x[..., 2]


arguments = options(__doc__)
frictions, rtol = ([1, 0.3], 0.1) if arguments.quick else ([1, 0.3, 0.1, 0.03, 0.01], 0.005)
figure, (left, right) = panels(2)
for delta in (0, 0.25):
    mobility = cv.sweep(
        cv.estimate, partial(problem, delta), frictions, rtol=rtol, **arguments.shared
    )
    print(f"δ = {delta}\n{mobility}")
    draw(left, mobility, fmt="o-", label=f"δ = {delta}")
    draw(right, mobility * frictions, fmt="o-")
left.set(xscale="log", yscale="log", xlabel="friction γ", ylabel="mobility")
right.set(xscale="log", xlabel="friction γ", ylabel="γ × mobility")
left.legend()
save(figure, arguments.output / "low_friction.png")
