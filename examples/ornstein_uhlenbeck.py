"""Bias and variance of Green–Kubo and of the seven weights against T, beside the exact curves."""

import math
import warnings

import torch
from common import options, panels, save

import torchcv as cv

WEIGHTS = {
    "constant": torch.ones_like,
    "bartlett": lambda t: 1 - t,
    "parzen": lambda t: torch.where(t <= 0.5, 1 - 6 * t**2 + 6 * t**3, 2 * (1 - t) ** 3),
    "tukey-hanning": lambda t: torch.cos(math.pi * t / 2) ** 2,
    "parzen-riesz": lambda t: 1 - t**2,
    "parzen-geometric": lambda t: 1 / (1 + t),
    "parzen-cauchy": lambda t: 1 / (1 + t**2),
}


def exact(name, time, points=400):
    """The estimator is a quadratic form xᵀQx of a Gaussian path, so traces give its moments."""
    if name == "green-kubo":
        return 1 - math.exp(-time), 2 * time - 1 + math.exp(-2 * time)
    t = (torch.arange(points, dtype=torch.float64) + 0.5) / points
    lags = (t[:, None] - t).abs()
    product = WEIGHTS[name](lags) * time / (2 * points**2) @ (-time * lags).exp()
    return float(product.trace()), float(2 * (product * product.T).sum())


arguments = options(__doc__)
# Short times are the point of this study.
warnings.filterwarnings("ignore", "the correlation has not decayed")
system = cv.Overdamped(lambda x: (x * x).sum(-1) / 2, dim=1)
settings = {"dt": 0.002, "stride": 25, "replicas": 500 if arguments.quick else 50_000}
settings |= arguments.shared
times = [1, 4] if arguments.quick else [0.5, 1, 2, 4, 8, 16]
curve = torch.logspace(math.log10(0.5), math.log10(16), 30).tolist()

figure, (left, right) = panels(2)
for number, name in enumerate(["green-kubo", *WEIGHTS]):
    estimator, weight = (cv.half_einstein, {"weight": name}) if number else (cv.green_kubo, {})
    results = [
        estimator(system, lambda x: x[..., 0], time=time, **weight, **settings) for time in times
    ]
    means, variances = zip(*(exact(name, time) for time in curve), strict=True)
    style = {"color": f"C{number}", "markersize": 4}
    left.plot(curve, [1 - mean for mean in means], **style, label=name)
    left.errorbar(
        times,
        [1 - float(r) for r in results],
        [2 * float(r.stderr) for r in results],
        fmt="o",
        **style,
    )
    right.loglog(curve, variances, **style)
    right.plot(times, [float(r.variance) for r in results], "o", **style)
    mean, variance = exact(name, times[-1])
    print(
        f"{name:17} T = {times[-1]}: {float(results[-1]):.4f} ± {results[-1].stderr:.4f} "
        f"(exact {mean:.4f}), variance {results[-1].variance:.3f} (exact {variance:.3f})"
    )
left.set(xscale="log", xlabel="T", ylabel="−bias (lines are exact)")
right.set(xlabel="T", ylabel="variance of one replica")
left.legend(fontsize=8)
save(figure, arguments.output / "ornstein_uhlenbeck.png")
