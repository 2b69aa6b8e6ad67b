"""A particle in a cosine potential: its mobility against frequency, and its velocity's correlation.

At low temperature it rings in its wells, just below their frequency of 1.
"""

import math

import numpy as np
from common import options, panels, save

import torchcv as cv


def band(axes, places, result, **style):
    (line,) = axes.plot(places, result.value.cpu(), **style)
    low, high = (end.cpu() for end in result.interval())
    axes.fill_between(places, low, high, color=line.get_color(), alpha=0.3, linewidth=0)


arguments = options(__doc__)
omegas, lags = np.linspace(0, 2.5, 101), np.linspace(0, 25, 251)
goal = {"rtol": 0.05 if arguments.quick else 3e-3, **arguments.shared}
figure, (left, right) = panels(2)
for number, beta in enumerate([2] if arguments.quick else [1, 3]):
    system = cv.Langevin(lambda q: -q[..., 0].cos(), 1, beta=beta, friction=0.3, period=2 * math.pi)
    spectrum = cv.mobility(system, frequencies=omegas, **goal)[:, 0, 0]
    correlation = beta * cv.correlation(system, system.velocity, lags=lags, **goal)[:, 0, 0]
    peak = int(spectrum.real.value.argmax())
    print(
        f"β = {beta}: {spectrum.real[0]:.3f} at ω = 0, {spectrum.real[peak]:.3f} at {omegas[peak]:.2f}"
    )
    band(left, omegas, spectrum.real, color=f"C{number}", label=f"real, β = {beta}")
    band(
        left,
        omegas,
        spectrum.imag,
        color=f"C{number}",
        linestyle="--",
        label=f"imaginary, β = {beta}",
    )
    band(right, lags, correlation, color=f"C{number}")
left.set(xlabel="angular frequency", ylabel="mobility")
right.set(xlabel="lag", ylabel="β E[v(0) v(t)]")
left.legend()
save(figure, arguments.output / "mobility_spectrum.png")
