"""`from_series` beside STACIE: error, coverage and speed on the same data.

STACIE gets its default settings, the true mean of zero, and the models that its manual advises for
each kind of series. Each row is compared with whichever model did best there. Its Lorentz model
takes several seconds a fit, so a full run takes about 25 minutes; --cache keeps its results.
"""

import argparse
import json
import math
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import stacie
from series_processes import Process, decay, mixture

import torchcv as cv

MOST_ERROR_RATIO = 1.2
SIZES = [(1024, 1), (4096, 4), (1024, 64), (16384, 64)]
MODELS = {"Lorentz": stacie.LorentzModel, "ExpPoly": lambda: stacie.ExpPolyModel([0, 2])}
# The process, STACIE's models, and the number of data sets. No Lorentzian fits a resonance.
KINDS = {
    "exponential": (mixture((1, 0.9)), ["Lorentz", "ExpPoly"], 20),
    "oscillating": (mixture((1, decay(20, 0.5))), ["ExpPoly"], 60),
    "white plus slow": (mixture((1, 0.0), (0.05, decay(20))), ["Lorentz", "ExpPoly"], 20),
}

# The value, the two ends of its 95% interval, and CPU seconds.
Run = tuple[float, float, float, float]


def run_ours(series: np.ndarray) -> Run:
    start = time.process_time()
    result = cv.from_series(series)
    seconds = time.process_time() - start
    low, high = result.interval(0.95)
    return float(result), float(low), float(high), seconds


def run_stacie(series: np.ndarray, model: str) -> Run:
    start = time.process_time()
    try:
        result = stacie.estimate_acint(stacie.compute_spectrum(series.T), MODELS[model]())
    except (ValueError, np.linalg.LinAlgError):
        return math.nan, math.nan, math.nan, time.process_time() - start
    value, reach = float(result.acint), 1.96 * float(result.acint_std)
    return value, value - reach, value + reach, time.process_time() - start


def summary(runs: list[Run], process: Process) -> tuple[float, float, float]:
    """Relative root mean square error, coverage and median seconds. Failed fits are left out."""
    value, low, high, seconds = np.array([run for run in runs if math.isfinite(run[0])]).T
    error = math.sqrt(np.mean((value / process.rho - 1) ** 2))
    return error, np.mean((low <= process.rho) & (process.rho <= high)), np.median(seconds)


def least_coverage(trials: int) -> float:
    """Three standard errors below 95%."""
    return 0.95 - 3 * math.sqrt(0.95 * 0.05 / trials)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a JSON file of STACIE's results and times")
    parser.add_argument("--only", choices=KINDS, help="run one kind of series")
    parser.add_argument("--trials", type=int, help="data sets for each row")
    args = parser.parse_args()
    cache = args.cache
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    warnings.simplefilter("ignore")
    print(f"STACIE {version('stacie')}; each pair of figures is from_series, then STACIE")
    print(f"{'':29}{'RMS error':>16}{'ratio':>7}{'coverage':>12}{'CPU seconds':>15}  best model")
    missed, covered, total = False, 0.0, 0
    for kind in [args.only] if args.only else KINDS:
        process, models, trials = KINDS[kind]
        trials = args.trials or trials
        for length, replicas in SIZES:
            ours, theirs = [], {model: [] for model in models}
            for seed in range(trials):
                series = process.draw(np.random.default_rng([seed, length]), length, replicas)
                ours.append(run_ours(series))
                for model in models:
                    key = f"{kind}, {length} x {replicas}, {seed}, {model}"
                    if key not in known:
                        known[key] = run_stacie(series, model)
                        if cache:
                            cache.write_text(json.dumps(known))
                    theirs[model].append(known[key])
            error, coverage, seconds = summary(ours, process)
            peers = {model: summary(runs, process) for model, runs in theirs.items()}
            best = min(peers, key=peers.__getitem__)
            peer_error, peer_coverage, _ = peers[best]
            peer_seconds = min(peer[2] for peer in peers.values())
            met = (
                error <= MOST_ERROR_RATIO * peer_error
                and coverage >= least_coverage(trials)
                and seconds < peer_seconds
            )
            missed |= not met
            covered, total = covered + coverage * trials, total + trials
            print(
                f"{kind:17}{length:6} x {replicas:<3}{error:8.2%}{peer_error:8.2%}"
                f"{error / peer_error:7.2f}{coverage:6.0%}{peer_coverage:6.0%}"
                f"{seconds:8.3f}{peer_seconds:7.2f}  {best}{'' if met else '  MISSED'}",
                flush=True,
            )
    met = covered / total >= least_coverage(total)
    print(f"coverage over all {total} data sets: {covered / total:.1%}{'' if met else '  MISSED'}")
    sys.exit(missed or not met)


if __name__ == "__main__":
    main()
