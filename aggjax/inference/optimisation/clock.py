"""Parameters that are times on the data's clock.

The logarithm of a time of 45003 h has the whole recording within a step of 0.0001. Its steps must go by the recording's
length, or results would depend on where the clock began.
"""

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array, Float

from ...compiling import quick_jit
from ...data.schedule import Schedule
from ...model.equations import Equations
from ...model.symbols import TIME
from ..density.density import TargetDensity
from ..density.groups import strip_level

Window = Float[np.ndarray, " 2"]


@quick_jit
def find_extents(schedule: Schedule, series: Array) -> tuple[Array, ...]:
    """The first and last times, the most readings of a cell, and a typical reading's size."""
    readings = (schedule.reading >= 0).sum(axis=0).max()
    return schedule.start.min(), schedule.end.max(), readings, jnp.nanmean(jnp.abs(series))


def _list_times(equations: Equations) -> set[str]:
    """The parameters that are compared with `t` or subtracted from it. In JAX code, any may be."""
    if not equations.kinetics.is_typed:
        return set(equations.parameters)
    laws = (*equations.flow_laws, equations.snapshots, equations.losses, *equations.noise_settings)
    sums = {node for law in laws for tree in law.trees for node in tree.atoms(sp.Add)}
    offsets = [node for node in sums if node.has(TIME) and not node.diff(TIME).has(TIME) and node.diff(TIME) != 0]
    return {str(symbol) for node in offsets for symbol in node.free_symbols - {TIME}}


def find_clock_windows(target: TargetDensity) -> dict[str, Window]:
    """For each time that a step of 1 would carry out of the recording, the positions of the recording's ends."""
    times = _list_times(target.equations)
    windows = {}
    for name in (name for name in target.layout.inferred if strip_level(name) in times):
        ends = np.array(jax.device_get(find_extents(target.cells.schedule, target.cells.series))[:2])
        unknown = target.layout.unknowns.get(name)
        positions = jax.vmap(unknown.transform.inv if unknown else jnp.log)(ends)
        window = np.sort(np.reshape(positions, (2, -1)).mean(axis=1))
        if np.isfinite(window).all() and 0 < np.ptp(window) < 1:
            windows[name] = window
    return windows
