"""The asymptotic variance of a reversible and of non-reversible samplers of one target."""

import torch
from common import options, panels, save

import torchcv as cv


def log_density(x):
    """A banana."""
    a, b = x.unbind(-1)
    return -(a**2) / 2 - (b - 0.3 * a**2) ** 2


def sampler(swirl):
    """Adding a rotation of the score to the drift leaves the target as it is."""

    def drift(x):
        score = torch.func.grad(lambda y: log_density(y).sum())(x)
        return score + swirl * torch.stack([-score[..., 1], score[..., 0]], -1)

    return cv.SDE(drift, 2**0.5, dim=2, log_density=log_density)


arguments = options(__doc__)
swirls, rtol = ([0, 2], 0.05) if arguments.quick else ([0, 0.5, 1, 2, 4], 2e-3)
results = [
    cv.asymptotic_variance(sampler(swirl), lambda x: x[..., 0], rtol=rtol, **arguments.shared)
    for swirl in swirls
]
for swirl, result in zip(swirls, results, strict=True):
    print(f"swirl {swirl:3}: {result:.4f}")

figure, (axes,) = panels(1)
axes.errorbar(
    swirls, [float(r) for r in results], [float(2 * r.stderr + r.bias) for r in results], fmt="o-"
)
axes.set(xlabel="strength of the non-reversible drift", ylabel="asymptotic variance of x₁", ylim=0)
save(figure, arguments.output / "samplers.png")
