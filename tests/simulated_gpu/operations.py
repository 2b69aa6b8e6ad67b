"""What CUDA does with an eager operation: refuse it, launch it, copy, or make the host wait."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import torchgen

# They allocate or describe memory, and launch nothing.
_FREE = frozenset(
    "empty empty_strided resize_ set_ is_set_to as_strided view unfold view_as_real "
    "view_as_complex _reshape_alias _efficientzerotensor record_stream".split()
)
# The host needs a value, the size of the result, or a solver's status.
_READ_BACK = frozenset(
    "_local_scalar_dense equal nonzero masked_select bincount histc repeat_interleave _unique "
    "_unique2 unique_dim unique_consecutive unique_dim_consecutive _linalg_eigh _linalg_svd "
    "linalg_eig linalg_lstsq linalg_matrix_exp".split()
)
ATOMIC = frozenset("index_add index_add_ scatter_add scatter_add_ put_".split())
_INDEXING = frozenset({"index", "_index_put_impl_"})
_PRODUCTS = frozenset("mm bmm mv dot addmm baddbmm addmv".split())
_FACTORISATIONS = frozenset(
    "linalg_cholesky_ex _linalg_solve_ex linalg_lu_factor_ex linalg_inv_ex linalg_qr _linalg_eigh "
    "_linalg_svd".split()
)
_SUBSTITUTIONS = frozenset({"_cholesky_solve_helper", "linalg_solve_triangular"})
# They fill an output that is still empty when they are called.
_SIZED_BY_NUMBERS = frozenset({"arange", "eye", "linspace", "logspace", "randperm"})
# CUDA stages a copy from pageable memory without waiting only up to this size.
_STAGED_BYTES = 2**16
_BUS_BYTES_PER_SECOND = 1e10
_LEAST_KERNEL_SECONDS = 3e-6
# A factorisation is a chain of small kernels, so its time goes with its columns.
_COLUMN_SECONDS = 1e-6


class Refused(Exception):
    """With torch's own words, where it has some."""


class Cost(NamedTuple):
    device_seconds: float = 0.0
    launches: int = 0
    waits: int = 0
    copies_to_host: int = 0
    uses_host_memory: bool = False


@functools.cache
def _torchs_table():
    """The operations without a CUDA kernel, and those that accept a scalar on the host."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    cpu_only, lenient = set(), set()
    for entry in table.read_text(encoding="utf-8").split("\n- func: ")[1:]:
        name, _, overload = entry.partition("(")[0].partition(".")
        keys = " ".join(re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE))
        if re.search(r"\bCPU\b", keys) and not re.search(r"\b(CUDA|Composite\w+)\b", keys):
            cpu_only.add((name, overload))
        if "device_check: NoCheck" in entry or "TensorIteratorBase" in entry:
            lenient.add(name.rstrip("_"))
    return cpu_only, lenient


def _require_one_device(name, operands):
    if name in _INDEXING and operands[0].device >= 0:
        operands = [each for each in operands if each.device >= 0 or each.is_floating]
    if name.rstrip("_") in _torchs_table()[1] or name in _INDEXING:
        operands = [each for each in operands if each.device >= 0 or each.dimensions]
    if len({each.device for each in operands}) > 1:
        raise Refused("Expected all tensors to be on the same device, but found at least two")


def _copy(target, source, non_blocking):
    size = target.elements * target.item_bytes
    seconds = _LEAST_KERNEL_SECONDS + size / _BUS_BYTES_PER_SECOND
    if target.device < 0:
        return Cost(seconds, waits=1, copies_to_host=1)
    if source.device >= 0 or (non_blocking and size <= _STAGED_BYTES):
        return Cost(seconds, launches=1, uses_host_memory=source.device < 0)
    return Cost(seconds, waits=1)


def _kernel_seconds(name, operands, card):
    seconds = sum(each.elements * each.item_bytes for each in operands) / card.bytes_per_second
    if name in _PRODUCTS:
        left, right = operands["add" in name :][:2]
        work = left.elements * (right.last_size if right.dimensions > 1 else 1)
        seconds = max(seconds, work / card.multiply_adds_per_second(left.item_bytes))
    if name in _FACTORISATIONS | _SUBSTITUTIONS:
        matrix = max(operands, key=lambda each: each.elements)
        whole = name in _FACTORISATIONS
        work = matrix.elements * (matrix.last_size / 6 if whole else 1)
        seconds += matrix.last_size * _COLUMN_SECONDS * (1 if whole else 0.5)
        seconds += work / card.multiply_adds_per_second(matrix.item_bytes)
    return _LEAST_KERNEL_SECONDS + seconds


def cost(name, overload, operands, non_blocking, host_generator, card):
    """An operation counts as one launch, though a few, such as a sort, are several kernels."""
    if name in _FREE:
        return Cost()
    if name == "copy_" and operands[0].device != operands[1].device:
        return _copy(*operands, non_blocking) if operands[0].elements else Cost()
    if (name, overload) in _torchs_table()[0]:
        raise Refused("Could not run this operation with arguments from the 'CUDA' backend")
    if name in _PRODUCTS and not operands[0].is_floating:
        raise Refused("This product is not implemented for integers on CUDA")
    if host_generator:
        raise Refused("Expected a 'cuda' device type for generator but found 'cpu'")
    _require_one_device(name, operands)
    if not any(each.elements for each in operands) and name not in _SIZED_BY_NUMBERS:
        return Cost()
    seconds = _kernel_seconds(name, operands, card)
    # A read by index has turned its masks and host indices into operations of their own by now.
    writes = name == "_index_put_impl_"
    indices = [each for each in operands[1:-1] if writes]
    if name in _READ_BACK or any(each.is_mask and each.device >= 0 for each in indices):
        return Cost(seconds, launches=name != "_local_scalar_dense", waits=1, copies_to_host=1)
    return Cost(seconds, launches=1, waits=sum(each.device < 0 for each in indices))
