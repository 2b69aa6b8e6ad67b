"""Problems that researchers bring, each as a user would write it, with its value and its budget."""

from . import (  # noqa: F401
    dimensions,
    fluids,
    gradients,
    hidden_modes,
    hydrodynamics,
    models,
    particles,
    slow,
    soft_matter,
    studies,
    time_and_frequency,
)
from .row import ROWS, Row

__all__ = ["ROWS", "Row"]
