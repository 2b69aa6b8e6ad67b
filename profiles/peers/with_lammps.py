"""LAMMPS: one serial process on each core, since so small a fluid gains nothing from MPI."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

PROGRAMS = ("lmp_serial", "lmp")
_SCRIPT = """
units lj
atom_modify sort 1000 0
region box block 0 {box} 0 {box} 0 {box}
create_box 1 box
{atoms}
mass 1 1
pair_style lj/cut {cutoff}
pair_modify shift yes
pair_coeff 1 1 1 1
neighbor {skin} bin
neigh_modify every 1 delay 0 check yes
velocity all create 1 {seed}
fix move all nve
fix bath all langevin 1 1 1 {seed}
timestep {dt}
run {warm_up}
variable energy equal pe
fix mean all ave/time 50 1 50 v_energy ave running
run {steps}
print "energy $(f_mean)"
"""


def program() -> str | None:
    return next(filter(None, map(shutil.which, PROGRAMS)), None)


def run(positions: np.ndarray, cores: int, **settings: float) -> tuple[float, float]:
    """The steps a second of all cores, by LAMMPS's own clock, and the mean energy of a particle."""
    atoms = "\n".join(f"create_atoms 1 single {x} {y} {z}" for x, y, z in positions)
    with tempfile.TemporaryDirectory() as folder:
        processes = []
        for core in range(cores):
            script = Path(folder) / f"{core}.in"
            script.write_text(_SCRIPT.format(atoms=atoms, seed=core + 1, **settings))
            command = [
                str(program()),
                "-in",
                str(script),
                "-log",
                "none",
                "-screen",
                f"{script}.out",
            ]
            processes.append(subprocess.Popen(command))
        failed = [process.wait() for process in processes]
        outputs = [path.read_text() for path in Path(folder).glob("*.out")]
    if any(failed):
        raise RuntimeError(f"LAMMPS failed: {outputs[0][-300:] if outputs else failed}")
    seconds = [float(re.findall(r"Loop time of (\S+)", text)[-1]) for text in outputs]
    energies = [float(re.findall(r"^energy (\S+)", text, re.MULTILINE)[-1]) for text in outputs]
    return sum(settings["steps"] / each for each in seconds), float(np.mean(energies))
