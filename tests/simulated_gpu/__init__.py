"""A GPU for a machine that has none.

After `install()`, torch sees two `cuda` devices. They refuse what CUDA refuses, count launches,
waits and copies, and model when an asynchronous device would have finished. They cannot show
whether Triton's binaries are right, nor how fast a real GPU is.
"""

import time

from . import backend


def install():
    """Call it before torch is imported. It returns the `Gpu`, and cannot be undone."""
    library = backend.load()

    from . import fused, torch_cuda
    from .gpu import Gpu

    gpu = Gpu(library)
    torch_cuda.patch(library, gpu)
    fused.patch(gpu)
    time.perf_counter = gpu.timeline.now
    return gpu
