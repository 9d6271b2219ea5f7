"""The extent of the recording, and the parameters that are times on its clock.

The logarithm of a time of 45003 h has the whole recording within a step of 0.0001. Its steps must go by the recording's
length, or results would depend on where the clock began.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jaxtyping import Array

from ...compiling import brief_jit
from ...model.equations import Equations
from ...model.symbols import TIME
from ...propagation.driver import Cells
from ..density.density import TargetDensity
from ..density.groups import strip_level


class Clock(NamedTuple):
    first: float  # the earliest start
    last: float  # the latest reading
    readings: float  # the most in one cell
    size: float  # of a typical reading
    windows: dict[
        str, np.ndarray
    ]  # for each time that a step of 1 would carry out of the recording, its ends' positions


@brief_jit
def _find_extents(cells: Cells) -> tuple[Array, ...]:
    readings = (cells.schedule.reading >= 0).sum(axis=0).max()
    return cells.schedule.start.min(), cells.schedule.end.max(), readings, jnp.nanmean(jnp.abs(cells.series))


def _list_times(equations: Equations) -> set[str]:
    """The parameters that are compared with `t` or subtracted from it. In JAX code, any may be."""
    if not equations.kinetics.is_typed:
        return set(equations.parameters)
    laws = (*equations.flow_laws, equations.snapshots, equations.losses, *equations.noise_settings)
    sums = {node for law in laws for tree in law.trees for node in tree.atoms(sp.Add)}
    offsets = [node for node in sums if node.has(TIME) and not node.diff(TIME).has(TIME) and node.diff(TIME) != 0]
    return {str(symbol) for node in offsets for symbol in node.free_symbols - {TIME}}


def read_clock(target: TargetDensity) -> Clock:
    first, last, readings, size = map(float, _find_extents(target.cells.replace(params={}, pattern=None)))
    times = _list_times(target.equations)
    windows = {}
    for name in (name for name in target.layout.inferred if strip_level(name) in times):
        unknown = target.layout.unknowns.get(name)
        positions = jax.vmap(unknown.transform.inv if unknown else jnp.log)(np.array([first, last]))
        windows[name] = np.sort(np.reshape(positions, (2, -1)).mean(axis=1))
    return Clock(
        first,
        last,
        readings,
        size,
        {name: x for name, x in windows.items() if np.isfinite(x).all() and 0 < np.ptp(x) < 1},
    )
