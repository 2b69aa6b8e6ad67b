"""The mobility of the paper's 2-D Langevin system: its eight estimators, and then to a tolerance."""

import math
from functools import partial

import torch
from common import compare_variates, options, panels, save

import torchcv as cv


def potential(q):
    a, b = q.unbind(-1)
    return -(torch.cos(2 * a) + torch.cos(b)) / 2 - 0.5 * torch.cos(a) * torch.cos(b)


def momentum(x):
    return x[..., 2]


arguments = options(__doc__)
logs = arguments.output / "tensorboard"
system = cv.Langevin(potential, dim=2, period=2 * math.pi)

recipe = {"hidden": (15, 15), "optimizer": "adam", "batch": 500, "lr": 0.002}
control = cv.train(
    system,
    momentum,
    steps=50 if arguments.quick else 2000,
    log_dir=logs / "training",
    **recipe,
    **arguments.shared,
)
figure, (axes,) = panels(1)
axes.semilogy(control.losses, linewidth=0.6)
axes.set(xlabel="Adam step", ylabel="mean square residual")
save(figure, arguments.output / "langevin_loss.png")


def run(estimator, time, variate, **more):
    return estimator(
        system,
        momentum,
        time=time,
        dt=0.01,
        replicas=1000,
        control=variate and control,
        variate=variate,
        **arguments.shared,
        **more,
    )


figure, (left, right) = panels(2)
compare_variates("Green–Kubo, T = 5", partial(run, cv.green_kubo, 5), left)
compare_variates("half-Einstein, T = 10", partial(run, cv.half_einstein, 10), right)
save(figure, arguments.output / "langevin_variance.png")
run(cv.green_kubo, 5, "combined", log_dir=logs / "green-kubo")

print(
    "\nThe whole matrix, with every setting chosen for you (a spectral solve gives 0.6760487 and 0.7595461):"
)
print(cv.mobility(system, rtol=0.05 if arguments.quick else 1e-4, **arguments.shared))
print(f"\nFor the logs: tensorboard --logdir {logs}")
