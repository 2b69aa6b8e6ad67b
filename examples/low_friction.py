"""Mobility against friction, down to γ = 0.01, for a separable and a non-separable potential."""

import math

import torch
from common import options, panels, save

import torchcv as cv


def system(delta, friction):
    def potential(q):
        a, b = q.cos().unbind(-1)
        return -(a + b) / 2 - delta * a * b

    return cv.Langevin(potential, dim=2, friction=friction, period=2 * math.pi)


arguments = options(__doc__)
frictions, rtol = ([1, 0.3], 0.1) if arguments.quick else ([1, 0.3, 0.1, 0.03, 0.01], 0.005)
figure, (left, right) = panels(2)
for delta in (0, 0.25):
    rows = []
    for friction in frictions:
        result = cv.estimate(
            system(delta, friction), lambda x: x[..., 2], rtol=rtol, **arguments.shared
        )
        rows.append((friction, float(result), float(2 * result.stderr + result.bias)))
        print(
            f"δ = {delta:4}, γ = {friction:4}: {result.value:8.4f} "
            f"± {result.stderr + result.bias:.4f} in {result.settings['seconds']:.0f} s"
        )
    gamma, mobility, error = torch.tensor(rows).T
    left.errorbar(gamma, mobility, error, fmt="o-", capsize=3, label=f"δ = {delta}")
    right.errorbar(gamma, gamma * mobility, gamma * error, fmt="o-", capsize=3)
left.set(xscale="log", yscale="log", xlabel="friction γ", ylabel="mobility")
right.set(xscale="log", xlabel="friction γ", ylabel="γ × mobility")
left.legend()
save(figure, arguments.output / "low_friction.png")
