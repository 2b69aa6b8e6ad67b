"""Pickles name a class by its module, so the modules of earlier releases must still be found."""

import sys
from types import ModuleType

from ._foundation import functions
from ._foundation.history import History
from ._foundation.result import Estimate
from ._homogenization import coefficients

_result = ModuleType("torchcv._result")
vars(_result).update(Estimate=Estimate, History=History)

sys.modules.update(
    {
        "torchcv._estimators.homogenization": coefficients,
        "torchcv._functions": functions,
        "torchcv._result": _result,
    }
)
