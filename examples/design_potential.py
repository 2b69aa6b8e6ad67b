"""Designs a periodic potential with a target mobility, by gradient descent through `mobility`."""

import math

import torch
from common import options, panels, save
from torch.utils.tensorboard import SummaryWriter

import torchcv as cv

TARGET = 0.5
amplitudes = torch.tensor([0.5, 0.2], requires_grad=True)


def potential(q):
    return -(amplitudes * torch.cos(q * torch.tensor([1, 2]))).sum(-1)


arguments = options(__doc__)
system = cv.Langevin(potential, dim=1, period=2 * math.pi)
optimizer = torch.optim.SGD([amplitudes], lr=0.5)
result, mobilities = None, []
with SummaryWriter(arguments.output / "tensorboard" / "design") as writer:
    for step in range(2 if arguments.quick else 12):
        shared = arguments.shared | {"seed": step}
        result = cv.mobility(system, previous=result, log_dir=writer, log_step=step, **shared)
        loss = (result.value - TARGET).square().sum()
        optimizer.zero_grad()
        loss.backward()
        print(
            f"step {step:2}: mobility {float(result):.4f} with amplitudes {amplitudes.detach().numpy()}"
        )
        optimizer.step()
        mobilities.append(float(result))
        writer.add_scalar("design/loss", loss.item(), step)

figure, (left, right) = panels(2)
left.plot(mobilities, "o-")
left.axhline(TARGET, color="k", linestyle="--")
left.set(xlabel="step", ylabel="mobility")
q = torch.linspace(-math.pi, math.pi, 200)[:, None]
right.plot(q, potential(q).detach())
right.set(xlabel="q", ylabel="designed potential")
save(figure, arguments.output / "design_potential.png")
