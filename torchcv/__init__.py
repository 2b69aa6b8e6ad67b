"""Transport coefficients of SDEs with neural control variates, on fused kernels."""

from . import _pickles  # noqa: F401
from ._controls.control import Control
from ._controls.training import train
from ._homogenization.coefficients import homogenize
from ._homogenization.paths import simulate_homogenized
from ._planning.automatic import (
    asymptotic_variance,
    average,
    effective_diffusion,
    estimate,
    mobility,
)
from ._planning.fixed import green_kubo, half_einstein
from ._planning.gradient import gradient
from ._results.result import Estimate
from ._series.estimator import from_series
from ._series.positions.diffusion import from_positions
from ._series.tables.table import read_table
from ._studies.correlation import correlation
from ._studies.sweep import sweep
from ._systems.fast_slow import FastSlow
from ._systems.langevin import Langevin
from ._systems.sde import SDE, Overdamped
from ._systems.simulation import Simulation

__all__ = [
    "SDE",
    "Control",
    "Estimate",
    "FastSlow",
    "Langevin",
    "Overdamped",
    "Simulation",
    "asymptotic_variance",
    "average",
    "correlation",
    "effective_diffusion",
    "estimate",
    "from_positions",
    "from_series",
    "gradient",
    "green_kubo",
    "half_einstein",
    "homogenize",
    "mobility",
    "read_table",
    "simulate_homogenized",
    "sweep",
    "train",
]
