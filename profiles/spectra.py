"""What many frequencies and many lags cost, as ratios of times in one run, each from a cold start."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
from measuring import cosine, machine, momentum, paper, verdict

import torchcv as cv

FREQUENCIES = np.linspace(0, 4, 32)
# A plain run to 1e-4 would take hours. Its noise falls like the root of its work, and its step
# would have to shrink too, so scaling this one gives less than it would take.
PLAIN_RTOL = 1e-2


def lags(count, seed):
    times = np.linspace(0, 10, count)
    return cv.correlation(cosine(1), momentum, lags=times, rtol=2e-3, seed=seed)


JOBS = {
    "zero": lambda seed: cv.mobility(paper(), rtol=1e-4, seed=seed),
    "spectrum": lambda seed: cv.mobility(paper(), frequencies=FREQUENCIES, rtol=1e-4, seed=seed),
    "plain": lambda seed: cv.mobility(
        paper(), frequencies=FREQUENCIES, rtol=PLAIN_RTOL, control=False, seed=seed
    ),
    "few lags": lambda seed: lags(100, seed),
    "many lags": lambda seed: lags(10_000, seed),
}


def timed(name, seed):
    if name == "plain":
        # Only what grows with the tolerance may be scaled.
        JOBS[name](seed + 1)
    start = time.perf_counter()
    result = JOBS[name](seed)
    assert result.converged
    seconds, size = time.perf_counter() - start, result.value.abs().max()
    return seconds * (float(result.stderr.max() / size) / 1e-4) ** 2 if name == "plain" else seconds


def cold(name, seed):
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("TORCHCV_CACHE", "TRITON_CACHE_DIR"), folder)
        command = [sys.executable, __file__, "--job", json.dumps([name, seed])]
        return float(subprocess.check_output(command, env=os.environ | caches))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        print(timed(*given.job))
        return 0
    print(machine())
    rows = [[cold(name, seed) for name in JOBS] for seed in range(given.seeds)]
    seconds = dict(zip(JOBS, map(statistics.median, zip(*rows, strict=True)), strict=True))
    print(*(f"{name}: {each:.3g} s" for name, each in seconds.items()), sep="\n")
    over = lambda first, second: seconds[first] / seconds[second]
    met = [
        verdict("32 frequencies over one call at zero", over("spectrum", "zero"), most=4),
        verdict(
            "control=False, scaled to 1e-4, over the default", over("plain", "spectrum"), least=10
        ),
        verdict(
            "10,000 lags over 100; n log n would be 200", over("many lags", "few lags"), most=200
        ),
    ]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
