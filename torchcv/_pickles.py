"""Pickles name a class by its module, so the modules of earlier releases must still be found."""

import sys

from ._foundation import functions, result
from ._homogenization import coefficients

sys.modules.update(
    {
        "torchcv._estimators.homogenization": coefficients,
        "torchcv._functions": functions,
        "torchcv._result": result,
    }
)
