"""Processors, and the way from LLVM's text to code that runs on one."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from ..cache import CacheEntry, digest
from ..heartbeat import in_a_thread


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}," in f"{self.features},"

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    @property
    def vector_bits(self) -> int:
        return 512 if self.has("avx512f") else 256 if self.has("avx") else 128

    @property
    def registers(self) -> int:
        return 32 if self.has("avx512f") or self.is_arm else 16

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or self.is_arm


@cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu,
        target.features,
        opt=2,
        codemodel="jitdefault",
        jit=True,
        reloc="static" if target.triple.startswith("x86") else "default",
    )


def _optimised(source: str, machine: Any) -> Any:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The graph is already shared, hoisted and vectorised; a full pipeline would only take longer.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def assembly(source: str, target: Target) -> str:
    machine = _machine(target)
    return machine.emit_assembly(_optimised(source, machine))


@cache
def _compiler_version() -> str:
    """Any change to this package's compiler must miss the cache, released or not."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return digest(str(llvm.llvm_version_info) + "".join(file.read_text("utf-8") for file in files))


def load(description: str, source: Callable[[], str], target: Target) -> Future[tuple[int, Any]]:
    """The address of the function `run`, and the engine that must outlive its use.

    LLVM works in another thread, so that Python can meanwhile trace the next kernel.
    """
    entry = CacheEntry(f"{_compiler_version()}{target}{description}")
    stored = entry.read()
    text = "" if stored else source()

    def loaded() -> tuple[int, Any]:
        if not (code := stored):
            entry.write(code := _object_code(text, target))
        return _linked(code, target)

    return in_a_thread(loaded)


def _object_code(source: str, target: Target) -> bytes:
    machine = _machine(target)
    return machine.emit_object(_optimised(source, machine))


def _linked(code: bytes, target: Target) -> tuple[int, Any]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("run"), engine
