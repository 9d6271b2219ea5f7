"""Compiling LLVM's text for this processor, and handing the result to XLA."""

import ctypes
import functools
import hashlib
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .buffers import open_handler
from .writer import Module

_registered: set[str] = set()  # XLA cannot forget a kernel, so its machine code lives as long as the process
_lock = threading.Lock()
_probe_lock = threading.Lock()


class Processor(NamedTuple):
    triple: str  # as in "x86_64-unknown-linux-gnu"
    name: str  # as in "haswell"
    features: str  # as in "+avx2,+fma"

    @property
    def lanes(self) -> int:
        """As many as one of its vectors holds, but at least four: two short vectors overlap for almost nothing."""
        return 8 if "+avx512f" in self.features else 4


def _llvm() -> Any:
    import llvmlite.binding as llvm

    return llvm


def find_host() -> Processor | None:
    """None, with one warning, if generated code cannot run here."""
    with _probe_lock:
        return _probe_host()


@functools.cache
def _probe_host() -> Processor | None:
    try:
        # This also starts the backend. Until then JAX puts off registrations, and a refused one
        # would fail its start.
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was told to use other devices only
        return None
    try:
        llvm = _llvm()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # on some systems the processor's name is all that is known
            features = ""
        host = Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
        with ThreadPoolExecutor(1) as pool:  # a new thread is outside whatever JAX is tracing in this one
            pool.submit(_call_trial_kernel, host, device).result()
        return host
    except Exception as error:
        warnings.warn(
            f"aggjax's native engine cannot run here ({error!r}). It uses diffrax, which is slower but gives the same "
            "results. Upgrading aggjax, or reinstalling llvmlite, may help.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None


def _call_trial_kernel(host: Processor, device: Any) -> None:
    """XLA may refuse the version of its interface that kernels speak, and says so only when given one."""
    code, (given, result) = open_handler(Module(host.lanes), 1, 1)
    code.do(f"store i32 {code.let(f'load i32, ptr {given}')}, ptr {result}")
    code.finish("ptr @handler(ptr %frame)", "ret ptr null")
    number = np.int32(7)
    copy = jax.ffi.ffi_call(register(str(code.module), host), jax.ShapeDtypeStruct((), number.dtype))
    if np.asarray(jax.jit(copy)(jax.device_put(number, device))) != number:
        raise RuntimeError("a trial kernel gave a wrong result")


def _make_machine(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, opt=2, jit=True)


def _parse(text: str, processor: Processor, layout: Any, context: Any) -> Any:
    """The graph has already been simplified, so none of LLVM's optimising passes is run."""
    module = _llvm().parse_assembly(f'target datalayout = "{layout}"\n{text}', context)
    module.triple = processor.triple
    module.verify()
    return module


@functools.cache
def _start_engine(host: Processor) -> Any:
    """It owns every kernel's machine code.

    One serves all, since each has a target machine of about a megabyte.
    """
    machine = _make_machine(host)
    return _llvm().create_mcjit_compiler(_parse("", host, machine.target_data, None), machine)


def _load(text: str, name: str, host: Processor) -> int:
    """The address of the text's `handler`.

    The module, and the context with its constants, are freed.
    """
    engine = _start_engine(host)
    with _llvm().create_context() as context, _parse(text, host, engine.target_data, context) as module:
        module.get_function("handler").name = name
        engine.add_module(module)
        try:
            engine.finalize_object()
        finally:
            engine.remove_module(module)
    return engine.get_function_address(name)


def assemble(text: str, processor: Processor) -> str:
    """The instructions that any processor would run, for reading."""
    llvm = _llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = _make_machine(processor)
    return machine.emit_assembly(_parse(text, processor, machine.target_data, None))


def register(text: str, host: Processor) -> str:
    """The name under which `jax.ffi` can call the text's `handler`.

    It depends on the text alone, so that a program in JAX's persistent cache finds the same kernel
    in another process.
    """
    name = f"aggjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _registered:
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(_load(text, name, host))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _registered.add(name)
    return name
