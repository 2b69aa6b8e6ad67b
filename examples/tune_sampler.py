"""Tunes a Langevin sampler's preconditioner and non-reversible drift by gradient descent."""

import torch
from common import options, panels, save

import torchcv as cv

WIDTHS = torch.tensor([2.0, 0.5])
root = torch.eye(2, requires_grad=True)
turn = torch.zeros(2, 2, requires_grad=True)


def log_density(x):
    return -(x / WIDTHS).square().sum(-1) / 2 - x[..., 0] ** 4 / 40


def score(x):
    return -x / WIDTHS**2 - x**3 * torch.tensor([0.1, 0])


def sampler():
    """Both parts have a fixed size, since a larger drift would only take a shorter step."""
    L = root / root.norm()
    B = L @ L.T + (turn - turn.T).tanh()
    return cv.SDE(lambda x: score(x) @ B.T, 2**0.5 * L, 2, log_density=log_density)


arguments = options(__doc__)
optimizer, variances = torch.optim.Adam([root, turn], lr=0.15), []
with torch.no_grad():
    # Either sense of rotation does as well as the other, so zero has no slope.
    turn[0, 1] = 0.1
for step in range(2 if arguments.quick else 15):
    result = cv.asymptotic_variance(
        sampler(), lambda x: x[..., 0], rtol=0.02, grad_rtol=0.2, **arguments.shared
    )
    optimizer.zero_grad()
    result.value.log().backward()
    optimizer.step()
    variances.append(float(result))
    print(f"step {step:2}: asymptotic variance {result:.3f}")

figure, (axes,) = panels(1)
axes.semilogy(variances, "o-")
axes.set(xlabel="step", ylabel="asymptotic variance of x₀")
save(figure, arguments.output / "tune_sampler.png")
