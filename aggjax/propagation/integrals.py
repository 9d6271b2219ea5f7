"""What happens to the running integrals at a segment's edges. Every filter and simulator asks here.

A state's rows are its own `first` few, then a running integral for each channel that aggregates, and then any
accumulators: see `data/accumulators.py`. Those stand still during a segment.
"""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data.accumulators import ChannelWindows
from ..model.scope import Value
from .lanes import lanes_of
from .state import Context


def _list_windows(context: Context) -> list[ChannelWindows]:
    channels = context.equations.observe.items()
    return [context.segment.windows_of(name, bool(each.weights)) for name, each in channels if each.aggregates]


def count_accumulators(context: Context) -> int:
    return sum(len(each.shares) for each in _list_windows(context))


def find_kept(context: Context, first: int, size: int) -> Bool[Array, "size lanes"]:
    """Which rows go on as the segment starts. The others are integrals that begin again."""
    kept = dict(enumerate((each.opens == 0 for each in _list_windows(context)), first))
    lanes = lanes_of(context.segment.start)
    return jnp.concatenate([jnp.broadcast_to(kept.get(row, True), (1, *lanes)) for row in range(size)])


def clear_integrals(context: Context, integrals: Float[Array, "size lanes"]) -> Float[Array, "size lanes"]:
    """Of a simulated cell, as the segment starts."""
    return jnp.where(find_kept(context, 0, len(integrals)), integrals, 0.0) if len(integrals) else integrals


def _place_accumulators(context: Context, first: int) -> Iterator[tuple[int, range, ChannelWindows]]:
    """For each channel: the row of its running integral, and those of its accumulators."""
    place = first + len(context.equations.integrands.trees)
    for row, windows in enumerate(_list_windows(context), first):
        yield row, range(place, place := place + len(windows.shares)), windows


def accumulate(context: Context, first: int, rows: Float[Array, "size ... lanes"]) -> Float[Array, "size ... lanes"]:
    """Once the segment is crossed, its integrals are added to the accumulators of the open windows."""

    def stack(values: tuple[Array, ...]) -> Array:
        return jnp.stack(values).reshape(len(values), *[1] * (rows.ndim - 2), -1)

    for integral, own, windows in _place_accumulators(context, first):
        if own:
            added = stack(windows.keeps) * rows[own.start : own.stop] + stack(windows.shares) * rows[integral, None]
            rows = jnp.concatenate([rows[: own.start], added, rows[own.stop :]])
    return rows


def list_coefficients(context: Context, first: int) -> list[dict[int, Value]]:
    """For each channel that aggregates, its signal at the segment's end as a combination of rows."""
    channels = (each for each in context.equations.readouts if each.aggregates)
    found = []
    for channel, (integral, own, windows) in zip(channels, _place_accumulators(context, first), strict=True):
        weight = channel.weigh(windows.exposure)
        found.append({row: weight * x for row, x in zip(own, windows.reads, strict=True)} or {integral: weight})
    return found
