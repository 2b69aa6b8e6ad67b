"""The part of `torch.cuda` that is Python's, or is missing from a CPU build."""

import torch

from . import streams
from .backend import DEVICES


def _bytes_of(storage):
    return torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)


def _patch_storages():
    """A CPU build makes no device storage by itself, as copying and unpickling need."""

    def restored(storage, location):
        if location.startswith("cuda"):
            return _bytes_of(storage).to(location).untyped_storage()
        return None

    torch.UntypedStorage.clone = lambda storage: _bytes_of(storage).clone().untyped_storage()
    torch.UntypedStorage.cpu = lambda storage: _bytes_of(storage).cpu().untyped_storage()
    torch.serialization.register_package(0, lambda storage: None, restored)
    write = torch.UntypedStorage._write_file
    torch.UntypedStorage._write_file = lambda storage, *rest: write(storage.cpu(), *rest)


def patch(library, gpu):
    cuda = torch.cuda
    generators = tuple(torch.Generator() for _ in range(DEVICES))
    for number, generator in enumerate(generators):
        library.set_generator(number, generator._cdata)

    def index(device=None):
        return cuda._get_device_index(device, optional=True)

    def exchange_device(number):
        if number < 0:
            return -1
        if number >= DEVICES:
            raise RuntimeError("CUDA error: invalid device ordinal")
        before = library.get_device()
        library.set_device(number)
        return before

    def set_device(device):
        # Like the real one, this refuses a device without an index.
        exchange_device(cuda._get_device_index(device))

    def manual_seed_all(seed):
        for generator in generators:
            generator.manual_seed(seed)

    replacements = {
        "_lazy_init": lambda: None,
        "_exchange_device": exchange_device,
        "_maybe_exchange_device": exchange_device,
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "is_current_stream_capturing": lambda: gpu.capturing is not None,
        "is_bf16_supported": lambda including_emulation=True: True,
        "device_count": lambda: DEVICES,
        "current_device": lambda: library.get_device(),
        "set_device": set_device,
        "get_device_properties": lambda device=None: gpu.card,
        "get_device_name": lambda device=None: gpu.card.name,
        "get_device_capability": lambda device=None: (gpu.card.major, gpu.card.minor),
        "synchronize": lambda device=None: gpu.wait(gpu.timeline.idle_at),
        "memory_reserved": lambda device=None: sum(pool.bytes for pool in gpu.pools),
        **streams.replacements(gpu),
        "default_generators": generators,
        "manual_seed_all": manual_seed_all,
        "get_rng_state": lambda device=None: generators[index(device)].get_state(),
        "set_rng_state": lambda state, device=None: generators[index(device)].set_state(state),
    }
    for name, replacement in replacements.items():
        setattr(cuda, name, replacement)
    _patch_storages()
