"""A rocked ratchet, whose current turns round when it is rocked faster."""

import math

import numpy as np
from common import options, panels, save

import torchcv as cv

AMPLITUDE, DIFFUSIVITY = 3.0, 0.3


def exact(omega, places=33, times=49):
    """The mean velocity, from the Fokker–Planck equation on a grid in position and phase."""

    def slope(count):
        waves = np.fft.fftfreq(count, 1 / count)[:, None]
        return np.fft.ifft(1j * waves * np.fft.fft(np.eye(count), axis=0), axis=0).real

    x, phase = 2 * np.pi * np.indices((places, times)).reshape(2, -1) / [[places], [times]]
    drift = -np.cos(x) - np.cos(2 * x) / 2 + AMPLITUDE * np.cos(phase)
    by_x, by_phase = np.kron(slope(places), np.eye(times)), np.kron(np.eye(places), slope(times))
    flow = np.kron(slope(places) @ slope(places), DIFFUSIVITY * np.eye(times))
    flow -= by_x * drift + omega * by_phase
    return drift @ np.linalg.solve(flow + 1, np.ones_like(x))


def current(omega, **goal):
    def drift(x, t):
        return -x.cos() - (2 * x).cos() / 2 + AMPLITUDE * (omega * t[..., None]).cos()

    noise, cycle = math.sqrt(2 * DIFFUSIVITY), 2 * math.pi / omega
    return cv.average(cv.SDE(drift, noise, 1, period=2 * math.pi, time_period=cycle), drift, **goal)


arguments = options(__doc__)
omegas = [1.0] if arguments.quick else np.geomspace(0.2, 6, 12)
found = [current(w, atol=0.02 if arguments.quick else 5e-4, **arguments.shared) for w in omegas]
for omega, velocity in zip(omegas, found, strict=True):
    print(f"ω = {omega:.2f}: mean velocity {velocity[0]:.4f}, exactly {exact(omega):.4f}")
figure, (axes,) = panels(1)
curve = omegas if arguments.quick else np.geomspace(0.2, 6, 60)
axes.semilogx(curve, [exact(omega) for omega in curve], linewidth=1, label="exact")
points = np.transpose([(float(each), float(each.stderr + each.bias)) for each in found])
axes.errorbar(omegas, *points, fmt="o", markersize=4, label="average")
axes.axhline(0, color="0.7", linewidth=0.8)
axes.set(xlabel="angular frequency of the drive", ylabel="mean velocity")
axes.set_xticks(ticks := [0.2, 0.5, 1, 2, 5], map(str, ticks))
axes.minorticks_off()
axes.legend()
save(figure, arguments.output / "ratchet.png")
