"""Random products of small systems, hidden by a change of variables. Their answers are exact."""

from .harder import draw_harder
from .slopes import draw_slope
from .systems import KINDS, Hidden, draw

__all__ = ["KINDS", "Hidden", "draw", "draw_harder", "draw_slope"]
