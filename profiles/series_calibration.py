"""Coverage and warnings of `from_series` on processes with a known ρ: the tables of docs/series.md."""

import argparse
import math
import warnings

import numpy as np
from series_processes import (
    Process,
    added,
    chain_rho,
    chains,
    decay,
    driven,
    gaussian,
    mixture,
    power_law,
    transformed,
)

import torchcv as cv

WHITE, EXPONENTIAL = mixture((1, 0.0)), mixture((1, 0.9))
SWING = decay(10, 0.5)


def normal(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return rng.standard_normal(shape)


def delayed(rng: np.random.Generator, length: int, replicas: int) -> tuple[np.ndarray, np.ndarray]:
    series = chains(rng, 0.5, length + 100, replicas)
    return series[100:], series[:-100]


def noisy_pair(rng: np.random.Generator, *size: int) -> tuple[np.ndarray, np.ndarray]:
    series = power_law(2, 1.5).draw(rng, *size)
    return series, series + chains(rng, 0.5, *size)


def two_components(rng: np.random.Generator, *size: int) -> np.ndarray:
    slow = chains(rng, 0.9, *size)
    return np.stack([slow, 0.5 * slow + chains(rng, SWING, *size)], -1)


def derivative(rng: np.random.Generator, length: int, replicas: int) -> np.ndarray:
    return np.diff(chains(rng, SWING, length + 1, replicas), axis=0)


def sampled(time: float, frequency: float = 0) -> Process:
    """A continuous process seen at whole times, whose ρ is the integral rather than the sum."""
    return mixture((1, decay(time, frequency)))._replace(rho=time / (1 + (time * frequency) ** 2))


CHAINS = {
    "white noise": (WHITE, [(1024, 1), (4096, 16)]),
    "AR(1), 0.9": (EXPONENTIAL, [(1024, 1), (20_000, 1), (2000, 64), (100, 500), (50, 500)]),
    "AR(1), 0.999": (mixture((1, 0.999)), [(1000, 1)]),
    "AR(1), −0.5": (mixture((1, -0.5)), [(5000, 1)]),
    "AR(2), 1.6 and −0.7": (driven(normal, 1, 1.6, -0.7), [(4096, 4)]),
    "exp(−t/300) cos 0.3t": (mixture((1, decay(300, 0.3))), [(20_000, 1)]),
    "differences of exp(−t/10) cos 0.5t, ρ = 0": (Process(derivative, 0.0), [(20_000, 1)]),
    "exp(−t/3) + 0.1 exp(−t/30)": (mixture((1, decay(3)), (0.1, decay(30))), [(8192, 4)]),
    "exp(−t/2) + 0.3 exp(−t/8) + 0.1 exp(−t/32)": (
        mixture((1, decay(2)), (0.3, decay(8)), (0.1, decay(32))),
        [(8192, 4)],
    ),
    "sech(t/5)": (gaussian(lambda t: 2 * np.exp(-t / 5) / (1 + np.exp(-2 * t / 5))), [(8192, 4)]),
    "exp(−(t/5)^0.7)": (gaussian(lambda t: np.exp(-((t / 5) ** 0.7))), [(8192, 4)]),
    "white plus 0.02 exp(−t/50)": (mixture((1, 0.0), (0.02, decay(50))), [(50_000, 1)]),
    "white plus 0.003 exp(−t/100)": (mixture((1, 0.0), (0.003, decay(100))), [(50_000, 1)]),
    "(1 + t/2)^−1.5": (power_law(2, 1.5), [(1024, 1), (20_000, 1), (4096, 16)]),
    "(1 + t/3)^−1.25": (power_law(3, 1.25), [(8192, 4)]),
    "(1 + t/10)^−2.5": (power_law(10, 2.5), [(8192, 4)]),
    "exp(−t/3) + 0.1 (1 + t/10)^−1.5": (
        added(mixture((1, decay(3))), power_law(10, 1.5), 0.1),
        [(8192, 4)],
    ),
    "AR(1), 0.5, with g = f delayed by 100": (Process(delayed, 3.0), [(10_000, 1)]),
    "(1 + t/2)^−1.5, with g = f plus noise": (
        power_law(2, 1.5)._replace(draw=noisy_pair),
        [(8192, 4)],
    ),
    "two correlated components": (
        Process(
            two_components,
            chain_rho(0.9) * np.outer([1, 0.5], [1, 0.5]) + np.diag([0, chain_rho(SWING)]),
        ),
        [(8192, 4)],
    ),
    "the square of AR(1), 0.9": (transformed(0.9, np.square, lambda c: 2 * c**2), [(20_000, 1)]),
    "exp of AR(1), 0.8": (transformed(0.8, np.exp, lambda c: math.e * np.expm1(c)), [(20_000, 1)]),
    "the sign of AR(1), 0.9": (
        transformed(0.9, np.sign, lambda c: 2 / math.pi * np.arcsin(c)),
        [(4096, 4)],
    ),
    "an indicator of probability 0.002": (
        driven(lambda rng, shape: rng.random(shape) < 0.002, 0.002 * 0.998),
        [(500, 64)],
    ),
    "AR(1), 0.8, with kicks of probability 0.005": (
        driven(lambda rng, shape: normal(rng, shape) * (rng.random(shape) < 0.005), 0.005, 0.8),
        [(20_000, 1)],
    ),
    "AR(1), 0.8, with Student's t₃ noise": (
        driven(lambda rng, shape: rng.standard_t(3, shape), 3, 0.8),
        [(4096, 4)],
    ),
    "white noise times AR(1), 0.99": (
        Process(lambda rng, *size: chains(rng, 0.99, *size) * normal(rng, size), 0.5),
        [(20_000, 1)],
    ),
}
CONTINUOUS = {
    "exp(−t/2), `dt=1`": (sampled(2), [(4096, 16)]),
    "exp(−t/20) cos 0.5t, `dt=1`": (sampled(20, 0.5), [(4096, 16)]),
    "exp(−t/2.5) cos 20t, `dt=1`": (sampled(2.5, 20), [(4096, 4)]),
}


def row(process: Process, size: tuple[int, int], trials: int, dt: float | None) -> str:
    """Coverage and the root mean square of error / stderr without a warning, and the share with one."""
    covered, scores = [], []
    for seed in range(trials):
        data = process.draw(np.random.default_rng([seed, *size]), *size)
        result = cv.from_series(*(data if isinstance(data, tuple) else [data]), dt=dt)
        if result.converged:
            low, high = (end.numpy() for end in result.interval(0.95))
            covered.append((low <= process.rho) & (process.rho <= high))
            scores.append((result.value.numpy() - process.rho) / result.stderr.numpy())
    figures = (
        f"{np.mean(covered):.0%} | {np.sqrt(np.mean(np.square(scores))):.2f}" if scores else "|"
    )
    return f"{size[0]} × {size[1]} | {figures} | {1 - len(scores) / trials:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--only", default="", help="run the processes whose name holds this text")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "from_series")
    print("| process | time × replicas | coverage | score | warned |\n" + "| --- " * 5 + "|")
    for processes, dt in ((CHAINS, None), (CONTINUOUS, 1.0)):
        for name, (process, sizes) in processes.items():
            for size in sizes if args.only in name else []:
                label = name if size == sizes[0] else ""
                print(f"| {label} | {row(process, size, args.trials, dt)} |", flush=True)


if __name__ == "__main__":
    main()
