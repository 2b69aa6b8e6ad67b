"""Events, streams and CUDA graphs. All streams share one queue, so races cannot show."""

import contextlib
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

# What the host spends on building a graph, for each kernel in it, and on launching it.
_INSTANTIATING_SECONDS, _REPLAYING_SECONDS = 10e-6, 20e-6
# Torch's own dispatch of an operation, which is lost here among the cost of noting it.
_DISPATCH_SECONDS = 3e-6


class Stream:
    def __init__(self, device=None):
        self.device = device

    def wait_stream(self, other):
        """One queue is always in order."""


class Event:
    def __init__(self, **options):
        self._reached_at = 0.0

    def record(self, stream=None):
        self._reached_at = self._gpu.timeline.idle_at

    def query(self):
        return self._gpu.timeline.now() >= self._reached_at

    def synchronize(self):
        self._gpu.wait(self._reached_at)


def _on_device(values):
    return [each for each in tree_leaves(values) if isinstance(each, torch.Tensor) and each.is_cuda]


class Pool:
    """Memory for what graphs allocate. Those that share it may overwrite each other's tensors."""

    def __init__(self):
        self.bytes, self.graphs = 0, weakref.WeakSet()


class Graph(TorchDispatchMode):
    """As in CUDA, a capture computes nothing, and a replay uses the memory of the capture."""

    def __init__(self):
        super().__init__()
        self.costs, self._steps, self._overwritten = [], [], []
        self._is_spoiled = True

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    @contextlib.contextmanager
    def _uncounted(self):
        gpu, capturing = self._gpu, self._gpu.capturing
        gpu.capturing, gpu.replaying = None, True
        try:
            with gpu.timeline.stopped(), torch.no_grad():
                yield
        finally:
            gpu.capturing, gpu.replaying = capturing, False

    def capture_begin(self, pool=None, capture_error_mode="global"):
        if len(self._streams) == 1:
            raise RuntimeError("CUDA graphs must be captured on a non-default stream")
        if pool is None:
            self._gpu.pools.append(pool := Pool())
        elif not pool.graphs:
            raise RuntimeError("a pool cannot be used again once all its graphs are gone")
        self._pool = pool
        pool.graphs.add(self)
        self._gpu.capturing = self
        self.__enter__()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self._gpu.timeline.spend(_DISPATCH_SECONDS)
        with self._gpu.timeline.stopped():
            return self._noted(op, args, kwargs or {})

    def _noted(self, op, args, kwargs):
        if op._schema.is_mutable:
            with self._uncounted():
                written = _on_device(kwargs.get("out", args[0]))
                self._overwritten += [(tensor, tensor.clone()) for tensor in written]
        known = len(self.costs)
        result = op(*args, **kwargs)
        if any(cost.launches for cost in self.costs[known:]):
            # A number on the host is passed by value, so a replay does not see it change.
            fixed = lambda tensor: tensor if tensor.is_cuda else tensor.clone()
            self._steps.append((op, *tree_map_only(torch.Tensor, fixed, (args, kwargs)), result))
        return result

    def capture_end(self):
        self.__exit__(None, None, None)
        self._gpu.capturing = None
        with self._uncounted():
            for tensor, before in reversed(self._overwritten):
                tensor.data.copy_(before)
            self._spoil()
        self._pool.bytes = max(self._pool.bytes, sum(tensor.nbytes for tensor in self._allocated()))
        self._gpu.timeline.spend(_INSTANTIATING_SECONDS * len(self._steps))

    def pool(self):
        return self._pool

    def _allocated(self):
        made = (result for op, _, _, result in self._steps if not op._schema.is_mutable)
        return _on_device(list(made))

    def _spoil(self):
        for tensor in self._allocated():
            tensor.data.fill_(torch.nan if tensor.is_floating_point() else 0)
        self._is_spoiled = True

    def replay(self):
        with self._uncounted():
            for other in self._pool.graphs:
                if other is not self and not other._is_spoiled:
                    other._spoil()
            self._is_spoiled = False
            for op, args, kwargs, result in self._steps:
                # A kernel writes to memory, and leaves torch's version counters alone.
                args, kwargs = tree_map_only(torch.Tensor, lambda t: t.data, (args, kwargs))
                for old, new in zip(*map(_on_device, (result, op(*args, **kwargs))), strict=True):
                    old.data.copy_(new)
        self._gpu.count("eager_launches")
        self._gpu.count("replayed_kernels", sum(cost.launches for cost in self.costs))
        self._gpu.enqueue(_REPLAYING_SECONDS, sum(cost.device_seconds for cost in self.costs))


def replacements(gpu):
    """For the names of `torch.cuda`."""
    streams = [Stream()]

    @contextlib.contextmanager
    def using(stream):
        streams.append(stream)
        try:
            yield
        finally:
            streams.pop()

    return {
        "Stream": Stream,
        "stream": using,
        "current_stream": lambda device=None: streams[-1],
        "Event": type("Event", (Event,), {"_gpu": gpu}),
        "CUDAGraph": type("CUDAGraph", (Graph,), {"_gpu": gpu, "_streams": streams}),
    }
