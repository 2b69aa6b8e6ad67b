"""The GPU back end. On CPU tensors the same source runs in Triton's interpreter."""

from .cost import thread_instructions
from .launcher import TritonKernel
from .layout import threads_per_trajectory
from .machine_code import measure

__all__ = ["TritonKernel", "measure", "thread_instructions", "threads_per_trajectory"]
