"""Data that JAX traces: selecting cells, following inputs' values, and keeping gradients out of the timing."""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..errors import ModelError
from ..modules import replace_fields
from ..reversible import is_float, is_moving
from ..tracers import is_traced
from .clock import SLACK, resolution
from .inputs import Input
from .schedule import Framing, Schedule

AnyData = Any  # a `Data`, which is built on this module


def select_traced(data: AnyData, index: Any) -> AnyData:
    """`data[index]`, where either is traced. A position that is out of range gives readings that are impossible."""
    setup = data.setup
    index = jnp.atleast_1d(jnp.asarray(index))
    if index.ndim != 1 or not jnp.issubdtype(index.dtype, jnp.integer) or not index.size:
        raise ModelError("Under jit or vmap, cells are selected by one flat array of positions, and not by a mask.")
    if setup.framing.pedigree is not None:
        raise ModelError(
            "Cells that have parents keep their ancestors, so their number depends on which are chosen. Select them "
            "outside jit and vmap."
        )

    def take(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda x: x if x.shape[axis] == 1 else jnp.take(x, index, axis, mode="wrap"), tree)

    labels = OrderedDict((name, column.take(index)) for name, column in setup.labels.items())
    parts = {"windows": take(setup.windows, 0), "schedule": take(setup.schedule, -1), "labels": labels}
    return replace_fields(
        data,
        values=jnp.asarray(data.values).at[index].get(mode="fill", fill_value=jnp.inf),
        cells=data.cells.take(index),
        setup=replace_fields(setup, shards=None, background=None, **parts),
        **{name: take(getattr(data, name), 0) for name in ("inputs", "events", "constraints")},
    )


def can_follow(signal: Input, framing: Framing) -> bool:
    """A lineage's lane passes from one cell's row to the next, which its schedule does not record."""
    return framing.pedigree is None or len(signal.values) == len(signal.times) == 1


def follow_inputs(schedule: Schedule, inputs: Mapping[str, Input], framing: Framing) -> Schedule:
    """The schedule with its levels computed from the inputs, as `evaluate_input` does on the host."""
    start, end, length = map(jnp.asarray, (schedule.start, schedule.end, schedule.length))
    slack = SLACK * (end[-1] - start[0]) + resolution(jnp.maximum(abs(start[0]), abs(end[-1])))  # type: ignore[arg-type]
    levels, closing, slopes = map(dict, (schedule.levels, schedule.closing_levels, schedule.slopes))
    is_new = schedule.is_new
    for name, signal in inputs.items():
        if not can_follow(signal, framing):
            raise ModelError(f"In lineages, the input {name!r} can be traced only if it is the same for all cells.")
        rows = (jnp.broadcast_to(x, (start.shape[1], x.shape[1])) for x in (signal.times, signal.values))
        evaluate = jax.vmap(functools.partial(_evaluate, signal.interpolation), (1, 0, 0, 0), 1)
        levels[name], closing[name] = jnp.split(evaluate(jnp.concatenate([start, end]), slack, *rows), 2)
        is_new = is_new | (levels[name] != schedule.levels[name]).any()  # segments that were alike may be so no longer
        if name in slopes:
            slopes[name] = (closing[name] - levels[name]) / jnp.where(length > 0, length, 1.0)
    return schedule._replace(levels=levels, closing_levels=closing, slopes=slopes, is_new=is_new)


def _evaluate(interpolation: str, times: Array, slack: Array, knots: Array, levels: Array) -> Array:
    if interpolation == "linear":
        return jnp.interp(times, knots, levels)
    return levels[jnp.maximum(jnp.searchsorted(knots - slack, times, side="right") - 1, 0)]


def hold_timing(data: AnyData) -> AnyData:
    """The same data, whose gradient in anything but the readings, labels and inputs' values is refused.

    Where that is asked for together with the readings', as by `eqx.filter_grad` of a whole `Data`, it is NaN.
    """
    if not hasattr(data, "setup") or not is_traced(data):
        return data
    setup = data.setup
    followed = {name: x for name, x in data.inputs.items() if can_follow(x, setup.framing)}
    edges = setup.schedule._replace(levels={}, closing_levels={}, slopes={})
    others = [x.times if name in followed else x for name, x in data.inputs.items()]
    timing = jax.tree.leaves((setup.windows, edges, data.events, data.constraints, others))
    if not (timing := [leaf for leaf in timing if is_traced(leaf) and is_float(leaf)]):
        return data
    held = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, (setup.schedule, data.inputs))
    inputs = {name: replace_fields(x, values=followed.get(name, x).values) for name, x in held[1].items()}
    values = _watch_timing(data.values, timing)
    return replace_fields(data, values=values, inputs=inputs, setup=replace_fields(setup, schedule=held[0]))


@jax.custom_jvp
def _watch_timing(values: Array, timing: list[Array]) -> Array:
    return values


@functools.partial(_watch_timing.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    moving = list(filter(is_moving, tangents[1]))
    if moving and not is_moving(tangents[0]):
        raise ModelError(
            "There is no gradient in the data's times, exposures or events, nor in an input that differs within "
            "lineages. For a time that is unknown, use a parameter, as in 'at t >= t0: ...'."
        )
    return primals[0], tangents[0] + jnp.nan * sum(each.sum() for each in moving) if moving else tangents[0]
