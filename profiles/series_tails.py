"""Short runs with a slow tail: whether `from_series` covers or warns, and which values it spares.

Pieces of the shear stress of two liquids are judged by the whole run, which LAMMPS (`lmp`) writes
in half a minute, or two for water. An oscillation over a slow tail is judged by its closed form.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from series_processes import decay, mixture

import torchcv as cv

LEAST_COVERAGE, MOST_SHIFT = 0.88, 0.1
# Fewer results without a warning say nothing about their mean or their coverage.
LEAST_COUNT = 6
LENNARD_JONES = """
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
WATER = """
units real
atom_style full
lattice sc 3.107
region cube block 0 5 0 5 0 5
create_box 2 cube bond/types 1 angle/types 1 &
    extra/bond/per/atom 2 extra/angle/per/atom 1 extra/special/per/atom 2
mass 1 15.9994
mass 2 1.008
pair_style lj/cut/coul/dsf 0.25 7
pair_coeff * * 0 1
pair_coeff 1 1 0.1553 3.166
bond_style zero
bond_coeff 1 1
angle_style zero
angle_coeff 1 109.47
molecule water water.mol
create_atoms 0 box mol water 1
neighbor 1.2 bin
fix rigid all shake 1e-5 20 0 b 1 a 1
velocity all create 300 {seed}
fix bath all nvt temp 300 300 20
timestep 0.5
run 1000
timestep 2
fix bath all nvt temp 300 300 500
run 5000
thermo_style custom step pxy pxz pyz
thermo 2
run 60000
"""
MOLECULE = "\n\n".join(
    [
        "SPC/E\n3 atoms\n2 bonds\n1 angles",
        "Coords\n\n1 0 0 0\n2 0.8165 0.5774 0\n3 -0.8165 0.5774 0",
        "Types\n\n1 1\n2 2\n3 2",
        "Charges\n\n1 -0.8476\n2 0.4238\n3 0.4238",
        "Bonds\n\n1 1 1 2\n2 1 1 3",
        "Angles\n\n1 1 2 1 3\n",
    ]
)
# The input, and the rows in a piece. For water those are 2.5, 5 and 10 ps.
LIQUIDS = {
    "Lennard-Jones": (LENNARD_JONES, (500, 1000, 2000, 5000)),
    "water": (WATER, (625, 1250, 2500)),
}
FORMS = {
    "mean-diagonal": lambda x: [cv.from_series(x[:, None], entries="mean-diagonal")],
    "3 replicas": lambda x: [cv.from_series(x)],
    "1 replica": lambda x: [cv.from_series(column) for column in x.T],
}
OSCILLATIONS = {
    "0.85 exp(−t/12) cos 0.2t + 0.15 exp(−t/100)": ((0.85, decay(12, 0.2)), (0.15, decay(100))),
    "0.95 exp(−t/6) cos 0.6t + 0.05 exp(−t/80)": ((0.95, decay(6, 0.6)), (0.05, decay(80))),
}


def shear_stress(script: str, log: Path) -> np.ndarray:
    if not log.exists():
        (log.parent / "water.mol").write_text(MOLECULE)
        command = ["lmp", "-screen", "none"]
        subprocess.run(command, input=script, text=True, cwd=log.parent, check=True)
        (log.parent / "log.lammps").rename(log)
    return cv.read_table(log, ["pxy", "pxz", "pyz"]).values[:, 0]


def cell(pieces: list[np.ndarray], form: str, truth: float, chance: float) -> str:
    """The mean may miss its bound by `chance` standard errors."""
    results = [result for piece in pieces for result in FORMS[form](piece)]
    spared = [result for result in results if result.converged]
    warned = f"{1 - len(spared) / len(results):.0%}"
    if len(spared) < LEAST_COUNT:
        return warned
    coverage = np.mean([low <= truth <= high for low, high in (r.interval() for r in spared)])
    ratios = np.array([float(result) for result in spared]) / truth
    mean, error = ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios))
    met = coverage >= LEAST_COVERAGE and abs(mean - 1) <= MOST_SHIFT + chance * error
    return f"{warned}, {coverage:.0%}, {mean:.2f} ± {error:.2f}{'' if met else ' MISSED'}"


def row(name: str, pieces: list[np.ndarray], truth: float, chance: float) -> bool:
    cells = " | ".join(cell(pieces, form, truth, chance) for form in FORMS)
    print(f"| {name} | {len(pieces[0])} | {cells} |", flush=True)
    return "MISSED" not in cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the logs of LAMMPS")
    parser.add_argument("--only", default="", help="run the processes whose name holds this text")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--trials", type=int, default=40, help="for each oscillation and length")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "Each cell has the share with a warning, and the others' coverage and mean over the truth"
    )
    print(f"| process | rows | {' | '.join(FORMS)} |")
    met, rng = True, np.random.default_rng(args.seed)
    for name in (name for name in LIQUIDS if args.only in name):
        script, lengths = LIQUIDS[name]
        with tempfile.TemporaryDirectory() as scratch:
            log = Path(args.cache or scratch, f"{name}-{args.seed}.log")
            stress = shear_stress(script.format(seed=args.seed), log)
        truth = float(FORMS["mean-diagonal"](stress)[0])
        for n in lengths:
            pieces = [*stress[: len(stress) // n * n].reshape(-1, n, 3)]
            # The others' values scatter too much for the bound alone.
            met &= row(name, pieces, truth, 0 if name == "Lennard-Jones" else 2)
    for name in (name for name in OSCILLATIONS if args.only in name):
        process = mixture(*OSCILLATIONS[name])
        for n in (1000, 2500):
            met &= row(name, [process.draw(rng, n, 3) for _ in range(args.trials)], process.rho, 2)
    sys.exit(not met)


if __name__ == "__main__":
    main()
