"""How often the 95% intervals of spectra and correlation functions hold the truth, on random systems.

Each gets frequencies and lags from zero out to far beyond its own rates.
"""

import argparse
import math
import sys
import warnings
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import responses
import torch
from measuring import verdict
from scipy.linalg import solve_continuous_lyapunov

import torchcv as cv

TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3)
# Each is multiplied by a random factor near 1.
FREQUENCIES, LAGS = np.array([0, 0.1, 0.5, 1, 2, 5, 50]), np.array([0, 0.01, 0.1, 0.5, 1, 3, 10])


def linear(random):
    size = random.integers(1, 5)
    noise, turn, stiff = (random.normal(size=(size, size)) for _ in range(3))
    drift = turn - turn.T - stiff @ stiff.T / size - 0.3 * np.eye(size)
    noise += 2 * np.eye(size)
    covariance = solve_continuous_lyapunov(drift, -noise @ noise.T)
    f, g = random.normal(size=size), random.normal(size=size)
    modes = responses.Modes.of(drift, f + g / 2, covariance @ f)
    drift, precision, f, g = map(torch.tensor, (drift, np.linalg.inv(covariance), f, f + g / 2))
    density = (lambda x: -(x @ precision * x).sum(-1) / 2) if random.random() < 0.5 else None
    system = cv.SDE(lambda x: x @ drift.T, noise, size, log_density=density)
    return system, lambda x: x @ f + 1, lambda x: x @ g, modes


def _waves(random, size):
    """A random periodic function and its slope, for NumPy or torch."""
    terms = [(k, size * random.normal() / k, random.uniform(0, 7)) for k in (1, 2, 3)]
    cos = lambda x: x.cos() if torch.is_tensor(x) else np.cos(x)
    return (
        lambda x: sum(a * cos(k * x + shift) for k, a, shift in terms),
        lambda x: sum(a * k * cos(k * x + shift + math.pi / 2) for k, a, shift in terms),
    )


def circle(random):
    (potential, slope), (f, _), (other, _) = (_waves(random, size) for size in (0.8, 1, 0.5))
    g = lambda x: f(x) + other(x)
    if random.random() < 0.5:
        system = cv.Overdamped(potential, 1, period=2 * math.pi)
        return system, f, g, responses.on_a_circle(lambda x: -slope(x), lambda x: 1, f, g)
    tilt, (ripple, _) = random.normal(), _waves(random, 0.1)
    drift, noise = lambda x: tilt - slope(x), lambda x: 1.3 + ripple(x)
    modes = responses.on_a_circle(drift, lambda x: noise(x) ** 2 / 2, f, g)
    return cv.SDE(drift, noise, 1, period=2 * math.pi), f, g, modes


def inertia(random):
    (potential, _), friction = _waves(random, 0.6), math.exp(random.uniform(-1, 1.5))
    system = cv.Langevin(potential, 1, friction=friction, period=2 * math.pi)
    modes = responses.momentum(potential, 1, friction, count=41, degrees=40, steps=400)
    spectrum = lambda omegas: responses.mobility(potential, friction, omegas, count=61)
    truths = SimpleNamespace(correlation=modes.correlation, spectrum=spectrum)
    return system, system.velocity, None, truths


def scores(result, truth):
    """For each point and part: whether the interval holds the truth, and the gap over the error."""
    parts = [(result.real, truth.real), (result.imag, truth.imag)][: 1 + np.iscomplexobj(truth)]
    for part, true in parts:
        low, high, value, error = (
            each.flatten().numpy()
            for each in (*part.interval(), part.value, part.stderr + part.bias)
        )
        # The truth is itself rounded.
        slack = 1e-7 * abs(truth).max()
        for point in np.flatnonzero(error > slack / 100):
            covers = low[point] - slack <= true[point] <= high[point] + slack
            yield point, covers, abs(value - true)[point] / (error[point] + slack)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first system")
    given, found, warned = parser.parse_args(), defaultdict(list), 0
    for seed in range(given.first, given.first + given.systems):
        random, make = np.random.default_rng(seed), (linear, circle, inertia)[seed % 3]
        system, f, g, modes = make(random)
        rtol = TOLERANCES[seed // 3 % len(TOLERANCES)]
        omegas, lags = (each * random.uniform(0.7, 1.4, len(each)) for each in (FREQUENCIES, LAGS))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            spectrum = cv.estimate(system, f, g, frequencies=omegas, rtol=rtol, seed=seed)
            curve = cv.correlation(system, f, g, lags=lags, rtol=max(rtol, 3e-3), seed=seed)
        for name, points, result, truth in (
            ("frequency", FREQUENCIES, spectrum, modes.spectrum(omegas)),
            ("lag", LAGS, curve, modes.correlation(lags)),
        ):
            rows, warned = list(scores(result, truth)), warned + (not result.converged)
            for point, *score in rows:
                found[name, points[point]].append(score)
            point, _, worst = max(rows, key=lambda row: row[2])
            print(
                f"{seed:4} {make.__name__:8}{rtol:6g}  worst {worst:4.1f} errors at {name} "
                f"{points[point]:g}, {result.settings['seconds']:.1f} s, {result.control}",
                flush=True,
            )
    is_met = verdict("calls that warned", warned, most=0)
    for (name, point), rows in sorted(found.items()):
        covers, gaps = np.transpose(rows)
        label = f"{name} near {point:g}: rms gap {np.mean(gaps**2) ** 0.5:.2f} errors; coverage"
        least = 0.95 - 2.5 * (0.95 * 0.05 / given.systems) ** 0.5
        is_met &= verdict(label, covers.mean(), least=round(least, 2))
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
