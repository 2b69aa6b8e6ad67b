"""The asymptotic variance of reversible and non-reversible samplers, of a banana and a posterior."""

from functools import partial

import torch
from common import draw, options, panels, save
from torch.distributions import Bernoulli, Normal

import torchcv as cv

arguments = options(__doc__)
ROWS, FEATURES = (60, 2) if arguments.quick else (200, 6)
generator = torch.Generator().manual_seed(0)
DATA = torch.randn(ROWS, FEATURES, generator=generator)
DATA[:, 1] += 2 * DATA[:, 0]  # Correlated features make a sampler slow.
LABELS = torch.bernoulli(DATA.mean(1).sigmoid(), generator=generator)


def banana(x):
    a, b = x.unbind(-1)
    return -(a**2) / 2 - (b - 0.3 * a**2) ** 2


def posterior(w):
    """Of a logistic regression with a standard normal prior."""
    return Bernoulli(logits=w @ DATA.T).log_prob(LABELS).sum(-1) + Normal(0, 1).log_prob(w).sum(-1)


def sampler(log_density, dim, swirl):
    """Adding a rotation of the score to the drift leaves the target as it is."""
    rotation = torch.zeros(dim, dim)
    rotation[0, 1], rotation[1, 0] = swirl, -swirl

    def drift(x):
        score = torch.func.grad(lambda y: log_density(y).sum())(x)
        return score + score @ rotation

    return cv.SDE(drift, 2**0.5, dim=dim, log_density=log_density)


swirls, rtol = ([2], 0.1) if arguments.quick else ([0, 0.5, 1, 2, 4], 5e-3)
figure, both = panels(2)
for axes, (target, dim) in zip(both, [(banana, 2), (posterior, FEATURES)], strict=True):
    variance = cv.sweep(
        partial(cv.asymptotic_variance, f=lambda x: x[..., 0]),
        partial(sampler, target, dim),
        swirls,
        rtol=rtol,
        **arguments.shared,
    )
    print(f"{target.__name__}\n{variance}")
    draw(axes, variance, fmt="o-")
    axes.set(title=target.__name__, xlabel="strength of the non-reversible drift", ylim=0)
both[0].set(ylabel="asymptotic variance of x₁")
save(figure, arguments.output / "samplers.png")
