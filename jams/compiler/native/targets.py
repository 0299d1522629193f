"""From LLVM's language to machine code for this CPU, or to PTX for an NVIDIA GPU."""

import ctypes
import functools
import platform
import sys
import threading
from typing import Any

import llvmlite.binding as llvm

# The driver translates this for whichever GPU it has, from the Turing generation on.
_OLDEST_GPU = "sm_75"

_lock = threading.Lock()


def is_known_cpu() -> bool:
    """Whether this is a kind of CPU on which the tests of jams run.

    On others, the first use is checked.
    """
    return sys.platform == "linux" and platform.machine() == "x86_64"


def vector_bytes() -> int:
    """The size of this CPU's vectors, or 0 if it has no fused multiply-add for them."""
    if platform.machine().lower() in ("arm64", "aarch64"):
        return 16
    features = _host()[1].split(",")
    return 64 if "+avx512bw" in features else 32 if {"+avx2", "+fma"} <= {*features} else 0


def loaded_function(text: str, name: str) -> Any:
    """Compile a module, and keep it for as long as the process lives."""
    with _lock:
        machine, engine = _cpu()
        code = machine.emit_object(_optimized(text, machine))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return ctypes.CFUNCTYPE(None)(engine.get_function_address(name))


def as_ptx(text: str) -> str:
    with _lock:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_OLDEST_GPU)
        return machine.emit_assembly(_optimized(text, machine))


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def _cpu() -> tuple[Any, Any]:
    """One target machine compiles.

    The other belongs to the execution engine, which holds the code.
    """
    host, target = _host(), llvm.Target.from_default_triple()
    ours, theirs = (target.create_target_machine(*host, jit=True) for _ in range(2))
    return ours, llvm.create_mcjit_compiler(llvm.parse_assembly(""), theirs)


def _optimized(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The generated code needs few passes. LLVM's usual pipeline would double the compilation time,
    # and would turn selections into branches that a CPU cannot predict.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_dead_code_elimination_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module
