"""The CPU back end: explicit vector code through llvmlite, on all of torch's threads."""

from .launcher import LlvmKernel

__all__ = ["LlvmKernel"]
