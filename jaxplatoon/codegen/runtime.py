"""Turns LLVM IR into machine code, and lets XLA call it on every core."""

import contextlib
import ctypes
import dataclasses
import functools
import hashlib
import importlib.util
import os
import platform
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxplatoon.codegen.llvm import ALIGNMENT, Module
from jaxplatoon.cores import available_cores
from jaxplatoon.errors import InputError
from jaxplatoon.files import atomic_file

_Pointer, _Size = ctypes.c_void_p, ctypes.c_int64
_Entry = ctypes.CFUNCTYPE(None, _Pointer, _Pointer, _Size, _Size)
_Handler = ctypes.CFUNCTYPE(_Pointer, _Pointer)
_REGISTRATION = threading.Lock()
_TARGETS: dict[str, Any] = {}
"""What XLA may call must stay alive, for as long as any program that it compiled."""

_PLAIN_ENTRY = """
define void @entry(ptr %buffers, ptr %scratch, i64 %first, i64 %last) {
  call void @kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %last)
  ret void
}"""
_FLUSHING_ENTRY = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define void @entry(ptr %buffers, ptr %scratch, i64 %first, i64 %last) {
  %old = alloca i32
  %new = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %old)
  %flags = load i32, ptr %old
  %flushing = or i32 %flags, 32832
  store i32 %flushing, ptr %new
  call void @llvm.x86.sse.ldmxcsr(ptr %new)
  call void @kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %last)
  call void @llvm.x86.sse.ldmxcsr(ptr %old)
  ret void
}"""
"""Subnormal numbers are flushed to zero, as under XLA, since an x86 is very slow on them."""


def unavailable() -> str | None:
    """Why this machine runs no native code, or None if it does."""
    if jax.default_backend() != "cpu":
        return f"JAX runs on a {jax.default_backend().upper()}"
    if sys.platform == "win32":
        return "native kernels are not supported on Windows"
    return None if importlib.util.find_spec("llvmlite") else "llvmlite is not installed"


@functools.cache
def _host() -> tuple[Any, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):  # some systems do not tell
        features = llvm.get_host_cpu_features().flatten()
    return llvm, llvm.get_host_cpu_name(), features


def lanes() -> int:
    """How many members share each instruction."""
    return 8 if "+avx512f" in _host()[2] else 4


@dataclasses.dataclass(frozen=True)
class Compiled:
    entry: Callable[..., None]
    scratch: int
    engine: Any

    def run(self, buffers: list[int], members: int) -> None:
        """Threads take a few members at a time, since those differ in cost."""
        table, width = (_Pointer * len(buffers))(*buffers), lanes()
        threads = min(available_cores(), -(-members // width))
        width *= max(members // (8 * width * threads), 1)
        starts = iter(range(0, members, width))

        def work() -> None:
            room = np.empty(self.scratch + ALIGNMENT, np.uint8)
            scratch = room.ctypes.data + -room.ctypes.data % ALIGNMENT
            for first in starts:
                self.entry(table, scratch, first, min(first + width, members))

        helpers = []
        with contextlib.suppress(RuntimeError):  # Python is exiting, and starts no more threads
            helpers = [_pool().submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())


def _compile(module: Module, digest: str) -> Compiled:
    llvm, processor, features = _host()

    def machine() -> Any:
        target = llvm.Target.from_triple(llvm.get_process_triple())
        return target.create_target_machine(
            processor, features, opt=1, reloc="pic", codemodel="large"
        )

    if (code := _cached(digest)) is None:
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        text = module.text + (_FLUSHING_ENTRY if is_x86 else _PLAIN_ENTRY)
        parsed = llvm.parse_assembly(text, llvm.create_context())
        parsed.triple = llvm.get_process_triple()
        code = machine().emit_object(parsed)
        _cache(digest, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Compiled(_Entry(engine.get_function_address("entry")), module.scratch, engine)


def _compiling(module: Module, digest: str) -> Future[Compiled]:
    try:
        return _pool().submit(_compile, module, digest)
    except RuntimeError:  # Python is exiting
        done: Future[Compiled] = Future()
        done.set_result(_compile(module, digest))
        return done


def _cache_file(digest: str) -> Path | None:
    """Machine code is kept beside XLA's programs, if those are kept on this machine."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder, f"kernel-{digest}") if folder and "://" not in folder else None


def _cached(digest: str) -> bytes | None:
    """A file starts with the hash of the rest, so one that is damaged is compiled again."""
    with contextlib.suppress(OSError):
        data = path.read_bytes() if (path := _cache_file(digest)) else b""
        if data[:32] == hashlib.sha256(data[32:]).digest():
            return data[32:]
    return None


def _cache(digest: str, code: bytes) -> None:
    if path := _cache_file(digest):
        with contextlib.suppress(InputError), atomic_file(path) as file:
            file.write(hashlib.sha256(code).digest() + code)


# The leading fields of the structures in XLA's stable C interface, `xla/ffi/api/c_api.h`.
_HEADER = [("size", ctypes.c_size_t), ("extension", _Pointer)]


class _Buffer(ctypes.Structure):
    _fields_ = [*_HEADER, ("dtype", ctypes.c_int), ("data", _Pointer), ("rank", _Size),
                ("shape", ctypes.POINTER(_Size))]  # fmt: skip


class _Buffers(ctypes.Structure):
    _fields_ = [*_HEADER, ("count", _Size), ("types", _Pointer),
                ("each", ctypes.POINTER(ctypes.POINTER(_Buffer)))]  # fmt: skip


class _Frame(ctypes.Structure):
    _fields_ = [*_HEADER, ("api", _Pointer), ("context", _Pointer), ("stage", ctypes.c_int),
                ("arguments", _Buffers), ("results", _Buffers)]  # fmt: skip


class _Metadata(ctypes.Structure):
    _fields_ = [
        ("whole", ctypes.c_size_t),
        *_HEADER,
        ("major", ctypes.c_int),
        ("minor", ctypes.c_int),
    ]


class _Extension(ctypes.Structure):
    _fields_ = [("size", ctypes.c_size_t), ("kind", ctypes.c_int), ("next", _Pointer),
                ("metadata", ctypes.POINTER(_Metadata))]  # fmt: skip


class _Api(ctypes.Structure):
    _fields_ = [*_HEADER, ("version", ctypes.c_size_t * 3), ("internal", _Pointer),
                ("create_error", _Handler)]  # fmt: skip


class _Error(ctypes.Structure):
    _fields_ = [*_HEADER, ("message", ctypes.c_char_p), ("code", ctypes.c_int)]


_METADATA, _RESOURCE_EXHAUSTED, _INTERNAL, _VERSION = 1, 8, 13, (0, 1)


def _handle(compiled: Future[Compiled], address: int) -> int | None:
    """Every result has the batch as its first axis. It returns an error for XLA, or None."""
    frame = _Frame.from_address(address)
    if frame.extension and (asked := _Extension.from_address(frame.extension)).kind == _METADATA:
        asked.metadata[0].major, asked.metadata[0].minor = _VERSION
        return None
    try:
        buffers = [x.each[k][0] for x in (frame.arguments, frame.results) for k in range(x.count)]
        compiled.result().run([each.data for each in buffers], buffers[-1].shape[0])
    except BaseException as failure:  # ctypes would print it, and XLA would return garbage
        code = _RESOURCE_EXHAUSTED if isinstance(failure, MemoryError) else _INTERNAL
        error = _Error(ctypes.sizeof(_Error), None, repr(failure).encode(), code)
        return _Api.from_address(frame.api).create_error(ctypes.addressof(error))
    return None


def target_of(module: Module) -> str:
    """The name under which XLA can call it. Equal modules are compiled once, in the background."""
    llvm, *processor = _host()
    identity = [module.text, module.scratch, llvm.llvm_version_info, *processor, _FLUSHING_ENTRY]
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    name = f"jaxplatoon_{digest}"
    with _REGISTRATION:
        if name not in _TARGETS:
            handler = _Handler(functools.partial(_handle, _compiling(module, digest)))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _TARGETS[name] = handler
    return name
