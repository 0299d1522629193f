"""A native function as one operation of JAX, which XLA calls on its own buffers.

On a CPU it is a handler of XLA's foreign function interface (FFI). On a GPU it is PTX, which XLA
launches on its own stream. Either way it works under `jit`, `vmap` and `shard_map`.
"""

import functools
import hashlib
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jams.compiler.native import targets
from jams.compiler.native.arrays import held_as
from jams.compiler.native.code import Code, Unsupported, writing
from jams.compiler.native.flow import for_each, when
from jams.compiler.native.memory import Buffer
from jams.compiler.native.values import I32, I64, Value

# It gets the buffers that it reads, those that it changes and those that it fills, in one list.
# With threads, it also gets the number of its own.
Body = Callable[[list[Buffer], Value | None], None]

_BLOCK = 64  # Threads. Small blocks spread a small job over all of a GPU.

# Offsets, in words of 8 bytes, within the structures of xla/ffi/api/c_api.h.
_FRAME_EXTENSION, _FRAME_ARGUMENTS, _FRAME_RESULTS, _BUFFER_DATA = 1, 9, 14, 3
_EXTENSION_METADATA, _METADATA_VERSION, _METADATA = 3, 3, 1

_registering = threading.Lock()


class Kernel:
    """A native function. Its code is generated at once, and compiled at its first call.

    With `threads`, the body runs once for each thread: in parallel on a GPU, and one after another
    on a CPU, which allows that form to be tested. The first buffer holds the number of threads.
    """

    def __init__(
        self,
        body: Body,
        read: Sequence[Any],
        changed: Sequence[Any],
        filled: Sequence[Any],
        *,
        threads: bool,
    ) -> None:
        """The three lists are dtypes."""
        self._body, self._threads = body, threads
        self._counts = len(read), len(changed), len(filled)
        self._dtypes = [held_as(dtype) for dtype in (*read, *changed, *filled)]
        self.cpu_module = self._written_for_cpu()

    def __call__(
        self, read: list[Any], changed: list[Any], filled: list[Any], n_threads: int
    ) -> tuple[list[Any], list[Any]]:
        """`filled` are shapes. Returns the changed arrays and the filled ones."""
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*changed, *filled)]
        aliases = {len(read) + i: i for i in range(len(changed))}
        call = functools.partial(
            jax.ffi.ffi_call,
            result_shape_dtypes=shapes,
            input_output_aliases=aliases,
            vmap_method="sequential",
        )
        on_cpu = call(self._cpu_target)
        if self._threads:
            grid = {"grid_x": -(-n_threads // _BLOCK), "grid_y": 1, "grid_z": 1}
            grid |= {"block_x": _BLOCK, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
            on_gpu = functools.partial(
                call("__gpu$xla.gpu.ptx"),
                name="jams",
                kernel_type="ptx",
                kernel_data=self.ptx,
                **{name: np.int32(n) for name, n in grid.items()},
            )
            found = jax.lax.platform_dependent(*read, *changed, cpu=on_cpu, cuda=on_gpu)
        else:
            found = on_cpu(*read, *changed)
        return [*found[: len(changed)]], [*found[len(changed) :]]

    @functools.cached_property
    def ptx(self) -> str:
        """XLA passes a changed buffer twice: among the operands, and among the results."""
        n_read, n_changed, _ = self._counts
        with writing() as code:
            buffers = self._buffers()
            block, thread = (_special_register(code, name) for name in ("ctaid.x", "tid.x"))
            with when((number := block * _BLOCK + thread) < buffers[0][0]):
                self._body(buffers, number)
        pointers = self._parameters()
        pointers[n_read:n_read] = [f"ptr %unused{i}" for i in range(n_changed)]
        return targets.as_ptx(code.module(f"ptx_kernel void @jams({', '.join(pointers)})"))

    @functools.cached_property
    def _cpu_target(self) -> str:
        with _registering:  # XLA refuses a second copy, and the cache lets two threads make one.
            return _registered(self.cpu_module)

    def _written_for_cpu(self) -> str:
        with writing() as code:
            buffers = self._buffers()
            if self._threads:
                with for_each(buffers[0][0]) as number:
                    self._body(buffers, number)
            else:
                self._body(buffers, None)
        signature = f"internal void @body({', '.join(self._parameters())}) noinline"
        return code.module(f'{signature} "prefer-vector-width"="512"') + self._handler()

    def _handler(self) -> str:
        """The entry point.

        XLA's first call asks which version of the interface it was built for.
        """
        n_read = self._counts[0]
        with writing() as code:

            def pointer(base: str, *words: int) -> str:
                for word in words:
                    base = code.result(
                        f"load ptr, ptr {code.pure(f'getelementptr i64, ptr {base}, i64 {word}')}"
                    )
                return base

            asks = Buffer("%frame", I64)[_FRAME_EXTENSION] != 0
            with when(asks):
                extension = pointer("%frame", _FRAME_EXTENSION)
                with when(Buffer(extension, I32)[2] == _METADATA):
                    metadata = Buffer(pointer(extension, _EXTENSION_METADATA), I32)
                    for i, number in enumerate(_interface_version()):
                        metadata[2 * _METADATA_VERSION + i] = number
                    code.write(f"ret ptr null\n{code.name('b')}:")
            places = [(_FRAME_ARGUMENTS, i) for i in range(n_read)]
            places += [(_FRAME_RESULTS, i) for i in range(len(self._dtypes) - n_read)]
            data = ", ".join(f"ptr {pointer('%frame', *place, _BUFFER_DATA)}" for place in places)
            code.write(f"call void @body({data})")
        return code.module("ptr @HANDLER(ptr %frame)", returns="ptr null")

    def _buffers(self) -> list[Buffer]:
        n_read = self._counts[0]
        return [Buffer(f"%a{i}", x, read_only=i < n_read) for i, x in enumerate(self._dtypes)]

    def _parameters(self) -> list[str]:
        return [f"ptr noalias %a{i}" for i in range(len(self._dtypes))]


@functools.cache
def _registered(text: str) -> str:
    """The name follows from the code, so JAX's persistent cache cannot mix up two kernels."""
    name = "jams_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    handler = targets.loaded_function(text.replace("@HANDLER", f"@{name}"), name)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name


@functools.cache
def _interface_version() -> list[int]:
    """Within one major version, XLA only adds to its structures."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    version = [*map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))]
    if len(version) != 2 or version[0] != 0:
        raise Unsupported("this version of JAX calls native code in a way that jams does not know")
    return version


def _special_register(code: Code, name: str) -> Value:
    function = f"@llvm.nvvm.read.ptx.sreg.{name}"
    code.declarations[function] = f"declare i32 {function}()"
    return Value(code.pure(f"call i32 {function}()"), I32)
