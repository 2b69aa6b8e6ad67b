"""Shapes a tilted ratchet for speed against diffusion: its Péclet number 2πv/D."""

import math

import torch
from common import options, panels, save

import torchcv as cv

FORCE, BETA, WAVES = 1.0, 3.0, torch.arange(1, 4)
shape = torch.tensor([[0.5, 0.1, 0], [0, 0.1, 0]], requires_grad=True)


def potential(x):
    return (shape[0] * (WAVES * x).sin() + shape[1] * (WAVES * x).cos()).sum(-1)


def velocity(x):
    return FORCE - (WAVES * (shape[0] * (WAVES * x).cos() - shape[1] * (WAVES * x).sin())).sum(-1)


arguments = options(__doc__)
system = cv.Overdamped(potential, dim=1, beta=BETA, force=FORCE, period=2 * math.pi)
optimizer, numbers = torch.optim.Adam([shape], lr=0.04), []
for step in range(2 if arguments.quick else 20):
    speed = cv.average(system, velocity, rtol=0.01, **arguments.shared)
    spreading = cv.effective_diffusion(system, rtol=0.01, **arguments.shared)[0, 0]
    peclet = 2 * math.pi * speed.value / spreading.value
    optimizer.zero_grad()
    (-peclet.log()).backward()
    print(f"step {step:2}: v = {speed:.3f}, D = {spreading:.3f}, Péclet number {peclet:.2f}")
    optimizer.step()
    numbers.append(peclet.item())

figure, (left, right) = panels(2)
left.plot(numbers, "o-")
left.set(xlabel="step", ylabel="Péclet number")
x = torch.linspace(0, 4 * math.pi, 400)[:, None]
right.plot(x, potential(x).detach() - FORCE * x[:, 0])
right.set(xlabel="x", ylabel="tilted potential")
save(figure, arguments.output / "design_ratchet.png")
