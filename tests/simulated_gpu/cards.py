"""The GPUs that can be simulated, from their data sheets."""

from typing import NamedTuple


class Card(NamedTuple):
    """The first fields are those of `torch.cuda.get_device_properties`."""

    name: str
    major: int
    minor: int
    multi_processor_count: int
    total_memory: int
    hertz: float
    bytes_per_second: float
    # Multiply-adds that one processor starts in a cycle.
    float32_lanes: int
    float64_lanes: int
    warp_size: int = 32

    def multiply_adds_per_second(self, item_bytes):
        lanes = self.float64_lanes if item_bytes >= 8 else self.float32_lanes
        return self.multi_processor_count * lanes * self.hertz


A100 = Card("simulated A100", 8, 0, 108, 40 * 2**30, 1.41e9, 1.555e12, 64, 32)
RTX_3090 = Card("simulated RTX 3090", 8, 6, 82, 24 * 2**30, 1.70e9, 0.936e12, 128, 2)
# The host has to do all that is planned for the card, so most tests use one that is no faster.
SMALL = A100._replace(name="one processor of a simulated A100", multi_processor_count=1)
