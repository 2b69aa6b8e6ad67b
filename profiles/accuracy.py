"""Seconds to a correct answer, from a cold start, against the plain estimator in the same run."""

import os
import statistics
import sys
import tempfile
from functools import partial

from measuring import (
    PAPER_MOBILITY,
    cosine,
    machine,
    momentum,
    paper,
    rotors,
    side_by_side,
    verdict,
)

import torchcv as cv


def plain_seconds(
    system: cv.Langevin, error: float, time: float, dt: float, replicas: int
) -> float:
    """What plain Green–Kubo would take to this standard error, from its variance and throughput."""
    run = partial(
        cv.green_kubo, system, system.velocity, time=time, dt=dt, replicas=replicas, seed=0
    )
    return side_by_side([run], 1)[0] / replicas * float(run().variance.max()) / error**2


def to_tolerance(
    name: str, system: cv.Langevin, rtol: float, truth: object, **plain: float
) -> tuple[float, float]:
    result = cv.mobility(system, rtol=rtol, seed=0)
    error, taken = result.stderr + result.bias, result.settings["seconds"]
    print(f"\n{name}, rtol={rtol:g}: {taken:.1f} s\n{result}")
    verdict(
        "  stderr + bias over the tolerance",
        float(error.max() / (rtol * result.value.abs().max())),
        most=1,
    )
    if truth is not None:
        verdict(
            "  largest error over stderr + bias",
            float(((result.value.cpu() - truth).abs() / error.cpu()).max()),
            most=3,
        )
    gain = plain_seconds(system, float(error.max()), **plain) / taken
    print(f"  gain over plain Green–Kubo with {plain}: {gain:.3g}")
    return taken, gain


def paper_system() -> None:
    # At T = 10 plain Green–Kubo's truncation bias is still left out of its error.
    plain = {"time": 10, "dt": 0.01, "replicas": 100_000}
    verdict(
        "  gain",
        to_tolerance("the paper's system", paper(), 1e-4, PAPER_MOBILITY, **plain)[1],
        least=500,
    )
    to_tolerance("the paper's system", paper(), 1e-5, PAPER_MOBILITY, **plain)


def variance() -> None:
    """Over several seeds, since one training can end ten times better than another."""
    system = paper()
    controls = [cv.train(system, momentum, hidden=(15, 15), seed=seed) for seed in range(8)]
    print(f"\n{len(controls)} networks of 15×15, trained by Gauss–Newton")
    for estimator, time, target in ((cv.green_kubo, 5, 2e6), (cv.half_einstein, 10, 1e7)):
        plain, *combined = (
            estimator(system, momentum, time=time, dt=0.01, replicas=20_000, control=c, seed=1)
            for c in (None, *controls)
        )
        gains = [float(plain.variance / each.variance) for each in combined]
        label = f"  median variance reduction of {estimator.__name__}, T = {time}"
        verdict(label, statistics.median(gains), least=target)
        print(f"    from {min(gains):.2g} to {max(gains):.2g}")


def low_friction() -> None:
    taken, _ = to_tolerance(
        "−cos(q)/2, friction 0.01", cosine(0.01), 1e-3, 36.59566, time=600, dt=0.1, replicas=20_000
    )
    verdict("  seconds", taken, most=120)


def ring() -> None:
    taken, _ = to_tolerance("five rotors", rotors(), 1e-3, None, time=15, dt=0.03, replicas=50_000)
    verdict("  seconds", taken, most=120)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHCV_CACHE"] = os.environ["TRITON_CACHE_DIR"] = cache
        for part in (paper_system, variance, low_friction, ring):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
