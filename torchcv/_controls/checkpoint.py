"""The file format of a Control.

A safetensors file of its `state_dict`, whose metadata entry "torchcv" is JSON with the format's
version, a description of each side and a checksum of the rest.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._foundation.functions import Function
from ..kernels.cache import write_atomically
from .ansatz.catalogue import RESTORERS
from .ansatz.dense import missing_code
from .ansatz.reflected import Reflected, reflection_of
from .protocols import Storable

# Version 2 has no quadratic forms, pairs or sites that differ, and version 1 no walls, free
# directions, bonds, linear parts or sums over sites either.
_VERSION = 3
_SIDES = ("psi", "psi_adjoint")


class Contents(NamedTuple):
    """ψ and ψ*, the size of their states, the training losses, and the `state_dict`."""

    sides: list[Any]
    size: int | None
    losses: list[float]
    tensors: dict[str, Tensor]


def _describe(side: Any) -> dict[str, Any] | None:
    if isinstance(side, Storable):
        return side.description()
    return None if side is None else {"kind": "own"}


def _checksum(description: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode() + tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    from safetensors.torch import save as serialise

    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"path must lie in an existing folder, found {os.fspath(path)!r}")
    psi, psi_adjoint = contents.sides
    adjoint = _describe(psi_adjoint)
    if psi_adjoint is psi:
        adjoint = {"kind": "same"}
    elif reflection_of(psi, psi_adjoint):
        adjoint = {"kind": "reflected"}
    description = {
        "version": _VERSION,
        "size": contents.size,
        "losses": contents.losses,
        "psi": _describe(psi),
        "psi_adjoint": adjoint,
    }
    tensors = {
        name: tensor.to("cpu", copy=True).contiguous() for name, tensor in contents.tensors.items()
    }
    header = json.dumps({**description, "checksum": _checksum(description, tensors)})
    write_atomically(Path(path), serialise(tensors, {"torchcv": header}), mode=0o666)


def _read(path: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    if not os.path.isfile(path):
        raise FileNotFoundError(f"path must be a file from Control.save, found no file {path!r}")
    expected = f"path must be a file from Control.save, but {path!r}"
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})["torchcv"])
            version, checksum = description["version"], description.pop("checksum")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{expected} is truncated or of another kind ({error})") from None
    if version not in range(1, _VERSION + 1):
        raise ValueError(
            f"{expected} has format version {version}, and this release reads up to {_VERSION}"
        )
    if checksum != _checksum(description, tensors):
        raise ValueError(f"{expected} is damaged: its checksum does not match")
    return description, tensors


def load(
    path: str | os.PathLike[str], features: Function | None, *own: Function | None
) -> Contents:
    description, tensors = _read(os.fspath(path))
    sides: list[Any] = []
    for name, given in zip(_SIDES, own, strict=True):
        side = description[name] or {"kind": None}
        if side["kind"] == "own" and given is None:
            raise missing_code(name)
        if side["kind"] in RESTORERS:
            own_tensors = {key.removeprefix(f"{name}."): tensor for key, tensor in tensors.items()}
            sides.append(RESTORERS[side["kind"]](side, own_tensors, description["size"], features))
        elif side["kind"] == "reflected":
            sides.append(Reflected(sides[0], tensors[f"{name}.signs"], tensors[f"{name}.parity"]))
        else:
            sides.append(sides[0] if side["kind"] == "same" else given if side["kind"] else None)
    return Contents(sides, description["size"], description["losses"], tensors)


def fill(control: nn.Module, tensors: dict[str, Tensor]) -> None:
    """Checks every shape first, so that the caller's modules are never left half overwritten."""
    stored, given = (
        {name: tuple(t.shape) for name, t in d.items()} for d in (tensors, control.state_dict())
    )
    for name in sorted(stored.keys() | given.keys()):
        if stored.get(name) != given.get(name):
            raise ValueError(
                f"the code passed to Control.load must match the file, but {name} has shape "
                f"{stored.get(name)} there and {given.get(name)} here"
            )
    control.load_state_dict(tensors)
