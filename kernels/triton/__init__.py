"""The GPU back end. On CPU tensors the same source runs in Triton's interpreter."""

from .launcher import TritonKernel

__all__ = ["TritonKernel"]
