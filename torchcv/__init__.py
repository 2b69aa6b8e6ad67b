"""Transport coefficients of SDEs with neural control variates, on fused kernels."""

from . import _pickles  # noqa: F401
from ._controls.control import Control
from ._controls.training import train
from ._estimators.fixed import green_kubo, half_einstein
from ._homogenization.coefficients import homogenize
from ._homogenization.paths import simulate_homogenized
from ._planning.automatic import (
    asymptotic_variance,
    average,
    effective_diffusion,
    estimate,
    mobility,
)
from ._results.result import Estimate
from ._series.estimator import from_series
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
    "effective_diffusion",
    "estimate",
    "from_series",
    "green_kubo",
    "half_einstein",
    "homogenize",
    "mobility",
    "simulate_homogenized",
    "train",
]
