"""Each ansatz that a file may hold, by the "kind" in its description."""

from .dense import Dense
from .fourier_hermite import FourierHermite
from .pair_sum import PairSum
from .quadratic import Quadratic
from .site_sum import SiteSum
from .spline import Spline

RESTORERS = {
    "fourier-hermite": FourierHermite.restored,
    "network": Dense.restored,
    "local": SiteSum.restored,
    "pairs": PairSum.restored,
    "quadratic": Quadratic.restored,
    "spline": Spline.restored,
}
