"""An estimate against the upper limit of its integral."""

from typing import NamedTuple

from torch import Tensor


class History(NamedTuple):
    """The estimate as it would be had the integral stopped at each `time` (the first axis)."""

    time: Tensor
    value: Tensor
    stderr: Tensor
    variance: Tensor
