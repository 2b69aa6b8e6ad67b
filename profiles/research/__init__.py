"""Problems that researchers bring, each as a user would write it, with its value and its budget."""

from . import dimensions, hidden_modes, models, particles, slow, soft_matter  # noqa: F401
from .row import ROWS, Row

__all__ = ["ROWS", "Row"]
