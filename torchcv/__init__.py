"""Transport coefficients of SDEs with neural control variates, on fused kernels."""

from ._result import Estimate

__all__ = ["Estimate"]
