"""JAX's look-ups and updates on arrays of nodes, at places that are known or computed."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .graph import Node, Value, apply, select
from .node_arrays import Nodes, Unsupported, as_nodes, map_nodes

Window = tuple[slice, ...]
_LONGEST_TABLE = 256


def _at_window(
    function: Callable[[Window], Nodes], starts: Sequence[Value], sizes: Sequence[int], shape: Sequence[int]
) -> Nodes:
    """`function` of the slices that begin at `starts`, or as near as they fit.

    Where a start is computed, it is evaluated at every place, and a tree of comparisons chooses among them.
    """
    lasts = np.subtract(shape, sizes).astype(int)
    unknown = [axis for axis, start in enumerate(starts) if type(start) is Node]
    if not unknown:
        firsts = np.clip(np.array(starts, int), 0, lasts)
        return function(tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)))
    if math.prod(lasts[unknown] + 1) > _LONGEST_TABLE:
        raise Unsupported(f"it looks up a computed place among more than {_LONGEST_TABLE}")
    axis = unknown[0]

    def choose(low: int, high: int) -> Nodes:
        if low == high:
            return _at_window(function, [*starts[:axis], low, *starts[axis + 1 :]], sizes, shape)
        middle = (low + high) // 2
        return map_nodes(
            functools.partial(select, starts[axis] < middle + 0.5), choose(low, middle), choose(middle + 1, high)
        )

    return choose(0, lasts[axis])


def cut(x: Nodes, *starts: Nodes, slice_sizes: Sequence[int]) -> Nodes:
    return _at_window(x.__getitem__, [each.item() for each in starts], slice_sizes, x.shape)


def overwrite(x: Nodes, part: Nodes, *starts: Nodes) -> Nodes:
    def write(window: Window) -> Nodes:
        changed = x.copy()
        changed[window] = part
        return changed

    return _at_window(write, [each.item() for each in starts], part.shape, x.shape)


def find_extreme(beats: Callable[[Value, Value], Value], x: Nodes, axes: Sequence[int], **_: Any) -> Nodes:
    """The place of the first that no other `beats`."""
    best, *others = np.moveaxis(x, axes[0], 0)
    place = 0.0
    for index, each in enumerate(others, start=1):
        wins = map_nodes(beats, each, best)
        place = map_nodes(select, wins, float(index), place)
        best = map_nodes(select, wins, each, best)
    return as_nodes(place)


def gather(x: Nodes, indices: Nodes, dimension_numbers: Any, slice_sizes: tuple[int, ...], **settings: Any) -> Nodes:
    numbers = dimension_numbers
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    parts = []
    for place in np.ndindex(indices.shape[:-1]):
        starts = np.zeros(x.ndim, object)
        starts[list(numbers.start_index_map)] = indices[place]
        starts[list(numbers.operand_batching_dims)] = [place[axis] for axis in numbers.start_indices_batching_dims]
        part = _at_window(x.__getitem__, list(starts), slice_sizes, x.shape)
        if settings.get("mode") == lax.GatherScatterMode.FILL_OR_DROP:
            is_inside: Value = 1.0
            for start, last in zip(starts, np.subtract(x.shape, slice_sizes).tolist(), strict=True):
                is_inside = apply(
                    "and", is_inside, apply("and", apply("at_most", 0.0, start), apply("at_most", start, float(last)))
                )
            fill = settings.get("fill_value")
            part = map_nodes(functools.partial(select, is_inside), part, math.nan if fill is None else float(fill))
        parts.append(part)
    kept = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    return np.moveaxis(as_nodes(parts, (*indices.shape[:-1], *kept)), range(-len(kept), 0), numbers.offset_dims)


def make_scatter(combine: Callable[[Value, Value], Value]) -> Callable[..., Nodes]:
    def scatter(x: Nodes, indices: Nodes, updates: Nodes, dimension_numbers: Any, mode: Any, **_: Any) -> Nodes:
        numbers = dimension_numbers
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        sizes = tuple(1 if axis in dropped else next(window) for axis in range(x.ndim))
        batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        inverse = lax.GatherDimensionNumbers(
            numbers.update_window_dims, numbers.inserted_window_dims, numbers.scatter_dims_to_operand_dims, *batching
        )
        positions = np.arange(float(x.size)).astype(object).reshape(x.shape)
        places = gather(positions, indices, inverse, sizes, mode=mode, fill_value=-1)
        flat = x.flatten()
        for place, update in zip(places.flat, updates.flat, strict=True):
            for own in range(x.size) if type(place) is Node else [int(place)] * (place >= 0):
                flat[own] = select(apply("equal", place, float(own)), combine(flat[own], update), flat[own])
        return flat.reshape(x.shape)

    return scatter
