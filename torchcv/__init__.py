"""Transport coefficients of SDEs with neural control variates, on fused kernels."""

from ._controls.control import Control
from ._controls.training import train
from ._estimators.automatic import asymptotic_variance, estimate, mobility
from ._estimators.fixed import green_kubo, half_einstein
from ._estimators.homogenization import homogenize
from ._estimators.multiscale import simulate_homogenized
from ._result import Estimate
from ._series.estimator import from_series
from ._simulation import Simulation
from ._systems.fast_slow import FastSlow
from ._systems.langevin import Langevin
from ._systems.sde import SDE, Overdamped

__all__ = [
    "SDE",
    "Control",
    "Estimate",
    "FastSlow",
    "Langevin",
    "Overdamped",
    "Simulation",
    "asymptotic_variance",
    "estimate",
    "from_series",
    "green_kubo",
    "half_einstein",
    "homogenize",
    "mobility",
    "simulate_homogenized",
    "train",
]
