"""The asymptotic variance of the position in a double well, against the height of its barrier."""

import torch
from common import draw, options, panels, save

import torchcv as cv


def potential(x, height):
    return height * (x[..., 0] ** 2 - 1) ** 2


def by_quadrature(height):
    """2∫F²/μ, where F(x) is the integral of tμ(t) up to x. By symmetry, half of the line will do."""
    x = torch.linspace(-3, 0, 30_001, dtype=torch.float64)
    density = (-potential(x[:, None], height)).exp()
    density = density / (2 * torch.trapezoid(density, x))
    flux = torch.cumulative_trapezoid(x * density, x)
    return float(4 * torch.trapezoid((flux**2 / density[1:]).nan_to_num(0, 0), x[1:]))


def problem(height):
    return cv.Overdamped(lambda x: potential(x, height), 1), lambda x: x[..., 0]


arguments = options(__doc__)
heights = [8] if arguments.quick else [1, 2, 4, 6, 8, 10, 12]
variance = cv.sweep(cv.asymptotic_variance, problem, heights, **arguments.shared)
exact = list(map(by_quadrature, heights))
print(variance, "\nby quadrature", *(f"{value:.4f}" for value in exact))

figure, (values, errors) = panels(2)
curve = torch.linspace(1, 12, 45).tolist()
values.semilogy(curve, list(map(by_quadrature, curve)), "k-", label="quadrature")
draw(values, variance, fmt="o", label="torchcv")
values.set(xlabel="barrier / kT", ylabel="asymptotic variance")
values.legend()
draw(errors, variance / exact - 1, fmt="o")
errors.axhline(0, color="k")
errors.set(xlabel="barrier / kT", ylabel="relative to quadrature")
save(figure, arguments.output / "double_well.png")
