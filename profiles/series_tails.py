"""Short runs with a slow tail: whether `from_series` covers or warns, and which values it spares.

Pieces of a Lennard-Jones liquid's shear stress are judged by the whole run, which LAMMPS (`lmp`)
writes in half a minute, and an oscillation over a slow tail by its closed form.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from series_processes import decay, mixture

import torchcv as cv

LEAST_COVERAGE, MOST_SHIFT = 0.88, 0.1
# Fewer results without a warning say nothing about their mean or their coverage.
LEAST_COUNT = 6
LIQUID = """
lattice fcc 0.8442
region cube block 0 4 0 4 0 4
create_box 1 cube
create_atoms 1 box
mass 1 1
pair_style lj/cut 2.5
pair_coeff 1 1 1 1
neigh_modify every 2 delay 0
velocity all create 4 {seed}
fix bath all nvt temp 3 3 0.5
run 2000
fix bath all nvt temp 0.722 0.722 1
run 6000
thermo_style custom step pxy pxz pyz
thermo 5
run 150000
"""
FORMS = {
    "mean-diagonal": lambda x: [cv.from_series(x[:, None], entries="mean-diagonal")],
    "3 replicas": lambda x: [cv.from_series(x)],
    "1 replica": lambda x: [cv.from_series(column) for column in x.T],
}
OSCILLATIONS = {
    "0.85 exp(−t/12) cos 0.2t + 0.15 exp(−t/100)": ((0.85, decay(12, 0.2)), (0.15, decay(100))),
    "0.95 exp(−t/6) cos 0.6t + 0.05 exp(−t/80)": ((0.95, decay(6, 0.6)), (0.05, decay(80))),
}


def liquid_stress(seed: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        script = LIQUID.format(seed=seed)
        subprocess.run(["lmp", "-screen", "none"], input=script, text=True, cwd=folder, check=True)
        return cv.read_table(Path(folder, "log.lammps"), ["pxy", "pxz", "pyz"]).values[:, 0]


def row(pieces: list[np.ndarray], form: str, truth: float, judges_mean: bool) -> bool:
    results = [result for piece in pieces for result in FORMS[form](piece)]
    spared = [result for result in results if result.converged]
    figures, met = "| |", True
    if len(spared) >= LEAST_COUNT:
        coverage = np.mean([low <= truth <= high for low, high in (r.interval() for r in spared)])
        ratio = np.mean([float(result) for result in spared]) / truth
        figures = f"{coverage:.0%} | {ratio:.2f} |"
        met = coverage >= LEAST_COVERAGE and (abs(ratio - 1) <= MOST_SHIFT or not judges_mean)
    warned = 1 - len(spared) / len(results)
    print(f"| {len(pieces[0])} | {form} | {len(results)} | {warned:.0%} | {figures}", end="")
    print("" if met else " MISSED", flush=True)
    return met


def rows(name: str, sets: Iterable[list[np.ndarray]], truth: float, judges_mean: bool) -> bool:
    print(f"{name}\n| rows | as | results | warned | coverage | mean / truth |")
    return all([row(pieces, form, truth, judges_mean) for pieces in sets for form in FORMS])  # noqa: C419


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--table", type=Path, help="a step column and three stresses, to use instead"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--trials", type=int, default=30, help="for each oscillation and length")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "from_series")
    stress = (
        cv.read_table(args.table, [1, 2, 3]).values[:, 0]
        if args.table
        else liquid_stress(args.seed)
    )
    sets = ([*stress[: len(stress) // n * n].reshape(-1, n, 3)] for n in (500, 1000, 2000, 5000))
    met = rows("Lennard-Jones", sets, float(FORMS["mean-diagonal"](stress)[0]), True)
    rng = np.random.default_rng(args.seed)
    for name, terms in OSCILLATIONS.items() if args.trials else ():
        process = mixture(*terms)
        sets = ([process.draw(rng, n, 3) for _ in range(args.trials)] for n in (1000, 2500))
        met &= rows(name, sets, process.rho, False)
    sys.exit(not met)


if __name__ == "__main__":
    main()
