"""Compiling LLVM's text for this processor, and handing the result to XLA."""

import ctypes
import functools
import hashlib
import threading
import warnings
from typing import Any, NamedTuple

import jax

_engines: dict[str, Any] = {}  # they own the machine code, so they live as long as the process
_lock = threading.Lock()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """As many as one of its vectors holds, but at least four: two short vectors overlap for almost nothing."""
        return 8 if "+avx512f" in self.features else 4


def _llvm() -> Any:
    import llvmlite.binding as llvm

    return llvm


@functools.cache
def find_host() -> Processor | None:
    """None, with one warning, if generated code cannot run here."""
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
        _load("define i64 @handler() { ret i64 0 }", host)
        return host
    except Exception as error:
        warnings.warn(
            f"aggjax's native engine cannot run here ({error!r}). It uses diffrax, which is slower but gives the same "
            "results. Reinstalling llvmlite may help.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None


def _prepare(text: str, processor: Processor) -> tuple[Any, Any]:
    """The graph has already been simplified, so none of LLVM's optimising passes is run."""
    llvm = _llvm()
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, jit=True
    )
    module = llvm.parse_assembly(f'target datalayout = "{machine.target_data}"\n{text}')
    module.triple = processor.triple
    module.verify()
    return module, machine


def _load(text: str, processor: Processor) -> Any:
    engine = _llvm().create_mcjit_compiler(*_prepare(text, processor))
    engine.finalize_object()
    return engine


def assemble(text: str, processor: Processor) -> str:
    """The instructions that any processor would run, for reading."""
    llvm = _llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module, machine = _prepare(text, processor)
    return machine.emit_assembly(module)


def register(text: str, host: Processor) -> str:
    """The name under which `jax.ffi` can call the text's `handler`.

    It depends on the text alone, so that a program in JAX's persistent cache finds the same kernel in another process.
    """
    name = f"aggjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _engines:
            engine = _load(text, host)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _engines[name] = engine
    return name
