"""A large matrix times a few lanes.

XLA's own product repacks the matrix at every call, and takes twice as long.
"""

import functools

import jax
from jaxtyping import Array, Float

from .calling import find_lanes
from .compiler.buffers import open_handler
from .compiler.machine import find_host, register
from .compiler.writer import Function, Module

_MOST_ROWS = 12  # at once, since each needs a register for its address


def multiply_natively(matrix: Float[Array, "rows inner"], lanes: Float[Array, "inner lanes"]) -> Array:
    """It has no derivative."""
    name = register(_write(*matrix.shape, lanes.shape[1], find_lanes()), find_host())  # type: ignore[arg-type]
    result = jax.ShapeDtypeStruct((len(matrix), lanes.shape[1]), lanes.dtype)
    return jax.ffi.ffi_call(name, result, vmap_method="sequential")(matrix, lanes)


@functools.lru_cache(maxsize=64)
def _write(rows: int, inner: int, lanes: int, widest: int) -> str:
    """Sums for a few rows stay in registers, of which there are 32 if vectors hold 8 numbers, and otherwise 16."""
    pieces: list[tuple[int, int]] = []
    while (done := sum(width for _, width in pieces)) < lanes:
        pieces.append((done, min(widest, 1 << (lanes - done).bit_length() - 1)))
    module = Module(widest)
    code, (matrix, given, result) = open_handler(module, 2, 1)
    for group in (pieces[first : first + 3] for first in range(0, len(pieces), 3)):
        height = min(rows, _MOST_ROWS, (4 * widest - 2) // len(group) - 1)
        with code.loop(0, rows, height) as step:
            top = code.external("i64", "llvm.smin.i64", ("i64", step), ("i64", rows - height))
            left, out = (
                _point(code, base, code.whole("mul", top, size)) for base, size in ((matrix, inner), (result, lanes))
            )
            _write_tile(code, (left, given, out), height, inner, lanes, group)
    code.finish("ptr @handler(ptr %frame)", "ret ptr null")
    return str(module)


def _point(code: Function, base: str, offset: str | int) -> str:
    return code.let(f"getelementptr double, ptr {base}, i64 {offset}")


def _write_tile(
    code: Function, places: tuple[str, ...], height: int, inner: int, lanes: int, pieces: list[tuple[int, int]]
) -> None:
    left, right, out = places
    label = f"tile{len(code.lines)}"
    sums = {(row, first): (f"%{label}.{row}.{first}", width) for row in range(height) for first, width in pieces}
    code.do(f"br label %{label}.entry\n{label}.entry:\nbr label %{label}\n{label}:")
    index = code.let(f"phi i64 [0, %{label}.entry], [%{label}.next, %{label}]")
    for name, width in sums.values():
        code.do(f"{name} = phi <{width} x double> [zeroinitializer, %{label}.entry], [{name}.next, %{label}]")
    column = _point(code, left, index)
    line = _point(code, right, code.whole("mul", index, lanes))
    loaded = {
        first: code.let(f"load <{width} x double>, ptr {_point(code, line, first)}, align 8") for first, width in pieces
    }
    for row in range(height):
        entry = code.let(f"load <1 x double>, ptr {_point(code, column, row * inner)}, align 8")
        for first, width in pieces:
            name = sums[row, first][0]
            kind = f"<{width} x double>"
            spread = code.let(
                f"shufflevector <1 x double> {entry}, <1 x double> poison, <{width} x i32> zeroinitializer"
            )
            term = code.let(f"fmul contract {kind} {spread}, {loaded[first]}")
            code.do(f"{name}.next = fadd contract {kind} {name}, {term}")
    code.do(f"%{label}.next = add i64 {index}, 1")
    code.do(
        f"br i1 {code.whole('icmp slt', f'%{label}.next', inner)}, label %{label}, label %{label}.end\n{label}.end:"
    )
    for (row, first), (name, width) in sums.items():
        code.do(f"store <{width} x double> {name}.next, ptr {_point(code, out, row * lanes + first)}, align 8")
