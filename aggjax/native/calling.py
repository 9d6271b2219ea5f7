"""Handing pytrees of JAX arrays to a kernel, which knows only rows of numbers."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .compiler.graph import Node
from .compiler.machine import Processor, find_host, register
from .compiler.node_arrays import Unsupported, as_nodes

Block = Float[Array, "#points segments rows #cells"]
Shapes = tuple[tuple[int, int], ...]  # the segments and rows of each result


class Packing(NamedTuple):
    """How a pytree of arrays lies in rows: the shape and type of each leaf, for one segment and one cell."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @property
    def rows(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def nodes(self, places: Iterator[Node]) -> Any:
        leaves = [as_nodes([next(places) for _ in range(math.prod(shape))], (*shape, 1)) for shape, _ in self.leaves]
        return self.structure.unflatten(leaves)

    def typed(self, tree: Any) -> Any:
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return self.structure.unflatten([leaf != 0 if kind == np.bool_ else leaf for leaf, (_, kind) in pairs])


def find_packing(tree: Any, leading: int) -> Packing:
    """Each leaf has `leading` axes for the segments, and a last one for the cells."""
    leaves, structure = jax.tree.flatten(tree)
    return Packing(structure, tuple((leaf.shape[leading:-1], np.dtype(leaf.dtype)) for leaf in leaves))


def as_rows(tree: Any) -> Float[Array, "first rows #cells"]:
    leaves = jax.tree.leaves(tree)
    cells = max(leaf.shape[-1] for leaf in leaves)
    parts = [leaf.astype(float).reshape(len(leaf), math.prod(leaf.shape[1:-1]), leaf.shape[-1]) for leaf in leaves]
    return jnp.concatenate([jnp.broadcast_to(part, (*part.shape[:2], cells)) for part in parts], axis=1)


def from_rows(rows: Float[Array, "segments rows cells"], packing: Packing) -> Any:
    leaves = []
    first = 0
    for shape, kind in packing.leaves:
        part = rows[:, first : (first := first + math.prod(shape))]
        leaves.append(part.reshape(len(rows), *shape, rows.shape[-1]).astype(kind))
    return packing.structure.unflatten(leaves)


def _usable_host() -> Processor:
    if (host := find_host()) is None:
        raise Unsupported("llvmlite cannot generate code on this machine")
    if jnp.result_type(float) != jnp.float64:
        raise Unsupported("JAX is set to 32-bit floats")
    return host


def find_lanes() -> int:
    return _usable_host().lanes


def call_kernel(text: str, shapes: Shapes, cells: int, *arguments: Float[Array, "segments rows #cells"]) -> list[Array]:
    results = _caller(register(text, _usable_host()), shapes, cells)(*(each[None] for each in arguments))
    return [each[0] for each in results]


@functools.lru_cache(maxsize=256)
def _caller(name: str, shapes: Shapes, cells: int) -> Callable[..., list[Block]]:
    """Under `vmap` it is still one call, in which the points fill the lanes that the cells leave."""

    @custom_vmap
    def call(*arguments: Block) -> list[Block]:
        points = max(map(len, arguments))
        results = [jax.ShapeDtypeStruct((points, *shape, cells), jnp.float64) for shape in shapes]
        return list(jax.ffi.ffi_call(name, results)(*arguments))

    @call.def_vmap
    def _(size: int, are_mapped: list[bool], *arguments: Array) -> tuple[list[Array], list[bool]]:
        arguments = tuple(x if is_mapped else x[None] for x, is_mapped in zip(arguments, are_mapped, strict=True))
        points = max(x.shape[1] for x in arguments)

        def merge(x: Array) -> Block:
            shape = x.shape[2:]
            if x.shape[:2] == (1, 1):
                return x[0]
            return jnp.broadcast_to(x, (size, points, *shape)).reshape(size * points, *shape)

        return [x.reshape(size, points, *x.shape[1:]) for x in call(*map(merge, arguments))], [True] * len(shapes)

    return call
