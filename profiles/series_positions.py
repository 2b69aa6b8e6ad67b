"""`from_positions`: its calibration, or with --kinisi its error and speed beside kinisi's.

kinisi gets the same wrapped frames through MDAnalysis, its default settings, and the lag from which
each motion is diffusive, which `from_positions` has to find.
"""

import argparse
import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np
from series_processes import added, chain_rho, chains, decay, gaussian, mixture, power_law

import torchcv as cv

MOST_ERROR_RATIO, LEAST_SPEEDUP, SIDE = 1.15, 10, 40.0
Generator = np.random.Generator
# From the frames and the particles to positions with D = 1/2 at dt = 1.
Motion = Callable[[Generator, int, int], np.ndarray]


def brownian(rng: Generator, frames: int, count: int) -> np.ndarray:
    return rng.standard_normal((frames, count, 3)).cumsum(0)


def lattice(rng: Generator, frames: int, count: int) -> np.ndarray:
    hops = math.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])
    return hops[rng.integers(6, size=(frames, count))].cumsum(0)


def noisy(size: float, memory: float = 0) -> Motion:
    """With noise in the positions, or with a `memory` the rattling in a cage."""

    def draw(rng: Generator, frames: int, count: int) -> np.ndarray:
        noise = chains(rng, decay(memory) if memory else 0.0, frames, 3 * count)
        return brownian(rng, frames, count) + size * noise.reshape(frames, count, 3)

    return draw


def inertial(a: complex) -> Motion:
    def draw(rng: Generator, frames: int, count: int) -> np.ndarray:
        steps = chains(rng, a, frames, 3 * count) / math.sqrt(2 * chain_rho(a))
        return steps.reshape(frames, count, 3).cumsum(0)

    return draw


def liquid(rng: Generator, frames: int, count: int) -> np.ndarray:
    process = added(mixture((1, decay(1))), power_law(1, 2.5), 0.5)
    steps = process.draw(rng, frames, 3 * count) / math.sqrt(2 * process.rho)
    return steps.reshape(frames, count, 3).cumsum(0)


def hopping(rng: Generator, frames: int, count: int) -> np.ndarray:
    steps = rng.standard_normal((frames, count, 3)) * (rng.random((frames, count, 1)) < 0.01)
    return 10 * steps.cumsum(0) + rng.standard_normal(steps.shape) + 500 * rng.random((count, 3))


def gapped(rng: Generator, frames: int, count: int) -> list[np.ndarray]:
    x = noisy(1)(rng, frames, count)[..., :2]
    x[rng.random((frames, count)) < 0.3] = math.nan
    return [x[: rng.integers(2, frames + 1), k] for k in range(count)]


def fractional(exponent: float) -> Motion:
    """Its D is zero or infinite, so every result should come with a warning."""
    steps = gaussian(lambda t: (t + 1) ** exponent + abs(t - 1) ** exponent - 2 * t**exponent, 0)
    return lambda rng, frames, n: steps.draw(rng, frames, 3 * n).reshape(frames, n, 3).cumsum(0)


CALIBRATION = {
    "Brownian": (brownian, [(30, 1), (1000, 1), (6, 2000), (500, 30)]),
    "noise of 3 steps": (noisy(3), [(1000, 1), (100, 100)]),
    "noise, 30% missing, unequal tracks": (gapped, [(20, 300), (100, 30)]),
    "velocity lasts 1 frame": (inertial(decay(1)), [(1000, 1), (300, 30)]),
    "velocity lasts 10 frames": (inertial(decay(10)), [(3000, 1), (1000, 30)]),
    "velocity with a tail of t^−2.5": (liquid, [(1000, 30)]),
    "velocity oscillates": (inertial(decay(8, 0.5)), [(1000, 30)]),
    "a cage that lasts 5 frames": (noisy(3, 5), [(1000, 30)]),
    "rare hops": (hopping, [(1000, 30)]),
    "rigid molecules of 3": (lambda rng, t, n: brownian(rng, t, n // 3).repeat(3, 1), [(500, 12)]),
    "t^0.6": (fractional(0.6), [(1000, 1), (500, 30)]),
    "t^1.3": (fractional(1.3), [(1000, 1), (500, 30)]),
}
# The motion, its size, and the lag at which kinisi starts.
PEERS = {
    "lattice walk": (lattice, (128, 128), 2),
    "Brownian": (brownian, (200, 10), 1),
    "noise of 1 step": (noisy(1), (200, 30), 1),
    "velocity lasts 2 frames": (inertial(decay(2)), (300, 30), 10),
}


def calibrate(trials: int, only: str) -> None:
    print("| motion | frames × tracks | coverage | score | RMS error | warned |")
    for name, (motion, sizes) in CALIBRATION.items():
        for size in sizes if only in name else []:
            draws = (motion(np.random.default_rng([seed, *size]), *size) for seed in range(trials))
            results = [r for r in (cv.from_positions(x, 1) for x in draws) if r.converged]
            figures = "| |"
            if results and not name.startswith("t^"):
                errors = np.array([float(r) - 0.5 for r in results])
                scores = errors / [float(r.stderr) for r in results]
                covered = [low <= 0.5 <= high for low, high in (r.interval() for r in results)]
                figures = f"{np.mean(covered):.0%} | {rms(scores):.2f} | {rms(errors / 0.5):.1%}"
            warned = 1 - len(results) / trials
            print(f"| {name} | {size[0]} × {size[1]} | {figures} | {warned:.0%} |", flush=True)


def rms(numbers: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(numbers)))


def run_ours(x: np.ndarray) -> tuple[float, float]:
    start = time.process_time()
    return float(cv.from_positions(x, 1, box=SIDE)), time.process_time() - start


def run_kinisi(x: np.ndarray, lag: int) -> tuple[float, float]:
    import scipp as sc
    from kinisi.analyze import DiffusionAnalyzer
    from MDAnalysis import Universe

    universe = Universe.empty(x.shape[1], trajectory=True)
    universe.add_TopologyAttr("types", ["X"] * x.shape[1])
    universe.load_new(x, order="fac", dimensions=np.array([SIDE] * 3 + [90] * 3))
    start, frame = time.process_time(), sc.scalar(1.0, unit="ps")
    analyzer = DiffusionAnalyzer.from_universe(universe, "X", frame, sc.scalar(1), progress=False)
    analyzer.diffusion(lag * frame, progress=False, random_state=np.random.RandomState(0))
    value = analyzer.D.to_unit(sc.Unit("angstrom^2/ps")).values.mean()
    return float(value), time.process_time() - start


def compare(trials: int, cache: Path | None) -> bool:
    known, met = json.loads(cache.read_text()) if cache and cache.exists() else {}, True
    print(f"kinisi {version('kinisi')}; each pair of figures is from_positions, then kinisi")
    print("| motion | frames × particles | RMS error | ratio | CPU seconds | ratio |")
    for name, (motion, size, lag) in PEERS.items():
        runs = []
        for seed in range(trials):
            rng = np.random.default_rng([seed, *size])
            x = (motion(rng, *size) + SIDE * rng.random((size[1], 3))) % SIDE
            if (key := f"{name}, {seed}") not in known:
                known[key] = run_kinisi(x, lag)
                if cache:
                    cache.write_text(json.dumps(known))
            runs.append((run_ours(x), known[key]))
        values, seconds = np.array(runs).T
        (ours, theirs), (fast, slow) = (rms(v / 0.5 - 1) for v in values), np.median(seconds, 1)
        good = ours <= MOST_ERROR_RATIO * theirs and slow >= LEAST_SPEEDUP * fast
        met &= good
        print(
            f"| {name} | {size[0]} × {size[1]} | {ours:.1%}, {theirs:.1%} | {ours / theirs:.2f} | "
            f"{fast:.3f}, {slow:.2f} | {slow / fast:.0f} |{'' if good else ' MISSED'}",
            flush=True,
        )
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinisi", action="store_true")
    parser.add_argument("--cache", type=Path, help="a JSON file of kinisi's results and times")
    parser.add_argument("--trials", type=int, help="data sets for each row")
    parser.add_argument("--only", default="", help="calibrate the motions whose name holds this")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.kinisi:
        sys.exit(not compare(args.trials or 24, args.cache))
    calibrate(args.trials or 60, args.only)


if __name__ == "__main__":
    main()
