"""Pickles name a class by its module, so the names of earlier releases must still be found."""

import sys
from types import ModuleType

from ._controls.ansatz.dense import Dense
from ._controls.ansatz.reflected import Reflected
from ._controls.ansatz.site_sum import SiteSum
from ._controls.networks import features
from ._dynamics import brownian, thermal
from ._foundation import functions
from ._homogenization import coefficients
from ._results import evidence, result

_MOVED = {
    "_controls.features": vars(features),
    "_controls.local": {"Local": SiteSum},
    "_controls.network": {"Network": Dense, "Reflected": Reflected, **vars(features)},
    "_estimators.homogenization": vars(coefficients),
    "_foundation.evidence": vars(evidence),
    "_foundation.history": vars(evidence),
    "_foundation.result": vars(result),
    "_functions": vars(functions),
    "_result": vars(evidence) | vars(result),
}

# Brownian came from a module that still exists, so its name is added to that one.
vars(thermal)["Brownian"] = brownian.Brownian

for name, members in _MOVED.items():
    sys.modules[f"torchcv.{name}"] = module = ModuleType(f"torchcv.{name}")
    vars(module).update({key: each for key, each in members.items() if isinstance(each, type)})
