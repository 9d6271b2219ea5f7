"""Planning a `Data`'s schedule again, for a model's weights or for inputs that have changed."""

import jax

from ..modules import replace_fields
from ..tracers import is_traced
from .data import Data, gather_timeline
from .lineages import as_units
from .tracing import can_follow, follow_inputs


def reframe(data: Data, weights: tuple[tuple[str, int, tuple[float, ...]], ...]) -> Data:
    """With the schedule cut for a model's `weights`, which are as in `Framing`."""
    setup = data.setup
    if weights == setup.framing.weights:
        return data
    if setup.by_cell is not None:
        return as_units(reframe(setup.by_cell, weights))
    return _plan_again(
        replace_fields(data, setup=replace_fields(setup, framing=setup.framing._replace(weights=weights)))
    )


def _plan_again(data: Data) -> Data:
    setup = data.setup
    data = replace_fields(data, setup=replace_fields(setup, schedule=gather_timeline(data).plan_segments()[0]))
    return data.sharded(setup.shards.placement.mesh) if setup.shards else data


def update_inputs(data: Data) -> Data:
    """With a schedule that follows the inputs' values, which JAX may trace or `eqx.tree_at` may have replaced."""
    setup = data.setup
    # An Input's own arrays are read-only.
    changed = {
        name: x for name, x in data.inputs.items() if isinstance(x.values, jax.Array) or x.values.flags.writeable
    }
    if not changed or setup.shards:
        return data
    if not is_traced(setup.schedule, changed):
        return _plan_again(data)
    followed = {name: signal for name, signal in changed.items() if can_follow(signal, setup.framing)}
    schedule = follow_inputs(setup.schedule, followed, setup.framing)
    return replace_fields(data, setup=replace_fields(setup, schedule=schedule))
