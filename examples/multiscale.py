"""The paper's multiscale system: its table, and homogenized paths beside a direct simulation."""

from functools import partial

import torch
from common import compare_variates, options, panels, save

import torchcv as cv

ALPHA, EPSILON, X = 1.0, 0.1, [-0.0057, 1.73, -1.04]


def fast_drift(y):
    return torch.stack([-y[..., 0] - ALPHA * y[..., 1], -y[..., 1] + ALPHA * y[..., 0]], -1)


def slow_drift(x, y):
    return torch.stack([y[..., 0], y[..., 1], x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0]], -1)


arguments = options(__doc__)
fast = cv.SDE(fast_drift, 1, dim=2, log_density=lambda y: -(y * y).sum(-1))
system = cv.FastSlow(slow_drift, fast, slow_dim=3, bounds=(-4, 4))
recipe = {"hidden": (12, 12), "optimizer": "adam", "batch": 1000, "lr": 0.002}
control = cv.train(system, steps=30 if arguments.quick else 1000, **recipe, **arguments.shared)


def diffusion(weight, variate):
    settings = {"time": 5, "dt": 0.01, "replicas": 1000, "weight": weight, **arguments.shared}
    return cv.homogenize(
        system, X, control=variate and control, variate=variate, **settings
    ).diffusion


figure, (left, right) = panels(2)
compare_variates("A⁰ by Green–Kubo", partial(diffusion, None), left)
compare_variates("A⁰ by half-Einstein", partial(diffusion, "constant"), right)
save(figure, arguments.output / "multiscale_variance.png")

count, steps = (100, 4) if arguments.quick else (2000, 20)
homogenized = cv.simulate_homogenized(
    system, torch.zeros(count, 3), time=1, dt=1 / steps, control=control, replicas=8, seed=0
)


def whole_drift(z):
    x, y = z[..., :3], z[..., 3:]
    return torch.cat([slow_drift(x, y) / EPSILON, fast_drift(y) / EPSILON**2], -1)


whole = cv.SDE(whole_drift, torch.eye(5)[:, 3:] / EPSILON, dim=5)
y = fast.sample(count, seed=1)
start = torch.cat([y.new_zeros(count, 3), y], -1)
simulation = cv.Simulation(whole, count, dt=0.01 * EPSILON**2, start=start, seed=0)
direct = torch.stack(
    [simulation.state, *(simulation.advance(round(100 / EPSILON**2 / steps)) for _ in range(steps))]
)

figure, axes = panels(2)
print(f"\nAt time 1{'E[X₃]':>24}{'E[X₁²]':>18}")
for name, paths in (("homogenized", homogenized), (f"direct, ε = {EPSILON}", direct)):
    line = f"  {name:16}"
    for panel, values in zip(axes, (paths[..., 2].cpu(), paths[..., 0].cpu() ** 2), strict=True):
        mean, error = values.mean(1), values.std(1) / count**0.5
        panel.errorbar(torch.linspace(0, 1, steps + 1), mean, 2 * error, label=name)
        line += f"{mean[-1]:10.3f} ± {error[-1]:.3f}"
    print(line)
for panel, label, slope in zip(axes, ("E[X₃]", "E[X₁²]"), (ALPHA, 1), strict=True):
    panel.plot([0, 1], [0, slope / (1 + ALPHA**2)], "k--", label="exact limit")
    panel.set(xlabel="time", ylabel=label)
    panel.legend()
save(figure, arguments.output / "multiscale_paths.png")
