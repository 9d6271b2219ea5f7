"""Cells spread over the devices of a JAX mesh, on one host or several."""

import zlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from ..errors import DataError
from .schedule import Schedule, arrange_series

AXIS = "cells"


class Placement(eqx.Module):
    """Every device has the same number of slots.

    Spare ones repeat a cell, and are never counted.
    """

    mesh: Mesh = eqx.field(static=True)
    hosts: int = eqx.field(static=True)  # how many there are
    slots: Int[np.ndarray, " cells"]  # of each cell, with the hosts' cells in the hosts' order
    occupants: Int[np.ndarray, " slots"]  # the cell in each slot


class Shards(eqx.Module):
    """Arrays whose last axis is split over the devices.

    A schedule that cells share has one column for each device.
    """

    placement: Placement
    schedule: Schedule
    series: Float[Array, "segments channels slots"]  # the readings, by segment


def across_devices(ndim: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (ndim - 1), AXIS) if ndim else PartitionSpec()


def _gather(numbers: list[int]) -> Int[np.ndarray, "hosts numbers"]:
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.array(numbers, np.int32))).reshape(-1, len(numbers))


def shard(
    values: Float[np.ndarray, "cells times channels"], schedule: Schedule, kinds: Any, mesh: Mesh | None
) -> Shards:
    """Every host calls this with its own cells. `kinds` must be the same on all of them."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise DataError(f"mesh must be a jax.sharding.Mesh, or None for all devices, not {type(mesh).__name__}.")
    devices = sorted(jax.devices() if mesh is None else mesh.devices.flat, key=lambda device: device.process_index)
    owners = np.array([device.process_index for device in devices])
    hosts, shares = np.unique(owners, return_counts=True)
    own = [len(values), len(schedule.start), int(schedule.start.shape[1] > 1), zlib.crc32(repr(kinds).encode()) >> 1]
    counts, lengths, has_own_times, checks = (_gather(own)[hosts] if len(hosts) > 1 else np.array([own])).T
    if len(set(checks)) > 1:
        raise DataError(
            "The hosts' data differ in their channels, inputs or constraints. They may differ only in their cells."
        )
    room = shares * int(np.max(-(-counts // shares)))
    firsts = np.cumsum(counts) - counts
    offsets = np.cumsum(room) - room
    slots = np.concatenate([offset + np.arange(count) for offset, count in zip(offsets, counts, strict=True)])
    occupants = np.concatenate(
        [first + np.minimum(np.arange(n), count - 1) for first, n, count in zip(firsts, room, counts, strict=True)]
    )
    host = list(hosts).index(jax.process_index())
    mesh = Mesh(np.array(devices), (AXIS,))
    mine = np.minimum(np.arange(room[host]), len(values) - 1)

    def placed(array: Any, per_cell: bool) -> Array:
        chosen = np.minimum(mine, array.shape[-1] - 1) if per_cell else np.zeros(shares[host], int)
        local = np.asarray(array)[..., chosen]
        return jax.make_array_from_process_local_data(NamedSharding(mesh, across_devices(local.ndim)), local)

    schedule = schedule.pad(int(lengths.max()))._replace(busy_inputs=schedule.busy_inputs if len(hosts) == 1 else {})
    spread = jax.tree.map(lambda field: placed(field, has_own_times.any()), schedule)
    spread = spread._replace(slot=placed(schedule.slot, False), is_new=placed(schedule.is_new, False))
    return Shards(Placement(mesh, len(hosts), slots, occupants), spread, placed(arrange_series(values, schedule), True))
