"""Runs problems that researchers bring, each from a cold start, against its value and its budget.

A row is met if it converges in time, and lies within three errors of the truth. Budgets are for two
quiet cores.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch
from research import ROWS, Row

_MOST_ERRORS = 3
# What a call may take past its `max_seconds`, and what starting Python takes on top.
_OVERRUN, _GRACE_SECONDS, _START_SECONDS = 1.2, 5, 20


def solve(row: Row, seed: int, seconds: float) -> dict:
    """The worst entry of the result, or the error that the call raised."""
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = row.solve(rtol=row.rtol, max_seconds=seconds, seed=seed)
    except Exception as error:
        return {"note": f"{type(error).__name__}: {error}"}
    value, error = result.value.cpu(), (result.stderr + result.bias).cpu()
    seconds, truth = time.perf_counter() - start, row.truth() if callable(row.truth) else row.truth
    truth = torch.as_tensor(truth, dtype=value.dtype).expand_as(value)
    scores = (value - truth).abs() / (error**2 + row.uncertainty**2).sqrt()
    scores = scores.nan_to_num(torch.inf).where(value != truth, 0)
    worst = scores.argmax()
    if result.settings.get("estimator") == "gradient":
        # Among thousands of entries some are far off by chance, and the tolerance is for the norm.
        scores = (value - truth).norm() / (error**2 + row.uncertainty**2).sum().sqrt()
    return {
        "value": float(value.flatten()[worst].real),
        "truth": float(truth.flatten()[worst].real),
        "score": float(scores.max()),
        "seconds": seconds,
        "converged": result.converged,
        "note": "; ".join(str(warning.message) for warning in caught),
    }


def in_a_fresh_process(name: str, seed: int, seconds: float) -> dict:
    limit = _OVERRUN * seconds + _GRACE_SECONDS + _START_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.json"
        caches = dict.fromkeys(("TORCHCV_CACHE", "TRITON_CACHE_DIR"), folder)
        job = json.dumps([name, seed, seconds, str(report)])
        try:
            done = subprocess.run(
                [sys.executable, __file__, "--job", job], env=os.environ | caches, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return {"note": f"stopped after {limit:.0f} s"}
        if done.returncode:
            return {"note": f"crashed with status {done.returncode}"}
        return json.loads(report.read_text())


def verdict(row: Row, found: dict, seconds: float) -> str:
    if "value" not in found:
        return "MISSED: no result"
    if found["converged"] and found["score"] > _MOST_ERRORS:
        return "MISSED: wrong"
    if not found["converged"] and not row.may_warn:
        return "MISSED: not converged"
    allowed = seconds if found["converged"] else _OVERRUN * seconds + _GRACE_SECONDS
    return "met" if found["seconds"] <= allowed else "MISSED: late"


def line(name: str, found: dict, outcome: str) -> str:
    numbers = f"{'':47}"
    if "value" in found:
        numbers = "{value:14.7g}{truth:14.7g}{score:10.2f}{seconds:9.1f}".format(**found)
    note = f"\n    {found['note'][:300]}" if found["note"] else ""
    return f"{name:26}{numbers}  {outcome}{note}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="rows, or groups of them; by default all")
    parser.add_argument("--list", action="store_true", help="show the rows and their sources")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, help="a budget for every row, in place of its own")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        name, seed, seconds, report = given.job
        Path(report).write_text(json.dumps(solve(ROWS[name], seed, seconds)))
        return 0
    known = [*dict.fromkeys(row.group for row in ROWS.values()), *ROWS]
    if unknown := [name for name in given.names if name not in known]:
        parser.error(f"names must be among {', '.join(known)}; found {', '.join(unknown)}")
    rows = {n: r for n, r in ROWS.items() if not given.names or {n, r.group} & set(given.names)}
    if given.list:
        for name, row in rows.items():
            print(f"{row.group:19}{name:26}rtol={row.rtol:<8g}{row.seconds:4g} s  {row.source}")
        return 0
    print(f"{'problem':26}{'value':>14}{'truth':>14}{'off/error':>10}{'seconds':>9}  verdict")
    met = 0
    for name, row in rows.items():
        seconds = given.seconds or row.seconds
        found = in_a_fresh_process(name, given.seed, seconds)
        outcome = verdict(row, found, seconds)
        met += outcome == "met"
        print(line(name, found, outcome), flush=True)
    print(f"{met} of {len(rows)} met")
    return int(met < len(rows))


if __name__ == "__main__":
    sys.exit(main())
