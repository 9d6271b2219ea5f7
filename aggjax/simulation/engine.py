"""One block of cells along the schedule: their states, and their readings with noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..compiling import quick_jit
from ..data.schedule import Schedule
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..propagation.integrals import accumulate, clear_integrals
from ..propagation.jumps import list_opening_jumps
from ..propagation.lanes import rows
from ..propagation.state import Context
from .gaussian import draw_lna_states
from .gillespie import gillespie
from .history import with_memory
from .jumps import jump_walker
from .leaps import langevin, tau_leap
from .starting import start_walker
from .walk import Stepper, read_signals, walk_pieces
from .walker import Fault, Limits, Walker

STEPPERS: dict[str, Stepper] = {"gillespie": gillespie, "tau_leap": tau_leap, "langevin": langevin}
SIMULATORS = (*STEPPERS, "lna", "exact")


class Simulated(NamedTuple):
    """A block of cells at each segment's end. NaN from a cell's fault on."""

    states: Float[Array, "segments species cells"]
    readings: Float[Array, "segments channels cells"]
    last: Walker  # where each cell ended, with its fault if it had one


def _draw_readings(context: Context, x: Array, integrals: Array, key: PRNGKeyArray) -> Float[Array, "channels lanes"]:
    equations = context.equations
    scope = context.closing_scope()
    parts = zip(read_signals(context, x, integrals), equations.readouts, equations.noise_settings, strict=True)
    values = [
        channel.noise.draw(jax.random.fold_in(key, index), signal, *settings.values(scope)) if channel.noise else signal
        for index, (signal, channel, settings) in enumerate(parts)
    ]
    return rows(values, x.shape[1:]) if values else x[:0]


def walk_segment(stepper: Stepper, context: Context, walker: Walker, key: PRNGKeyArray, limits: Limits) -> Walker:
    count = len(context.equations.integrands.trees)
    integrals = clear_integrals(context, walker.integrals)
    walker = jump_walker(context, list_opening_jumps(context), walker, key, limits)
    moved = walk_pieces(stepper, context, walker._replace(integrals=integrals[:count], waiting=()), key, limits)
    integrals = accumulate(context, 0, jnp.concatenate([moved.integrals, integrals[count:]]))
    return moved._replace(integrals=integrals, waiting=walker.waiting)


@functools.partial(quick_jit, static_argnames="simulator", level=1)  # as fast as 2, and compiled in half the time
def simulate_block(simulator: str, equations: Equations, cells: Cells, key: PRNGKeyArray, limits: Limits) -> Simulated:
    species = len(equations.species)
    segments = len(cells.schedule.start)
    start_key, path_key, noise_key = jax.random.split(key, 3)
    x: Array
    integrals: Array
    if simulator in STEPPERS:
        stepper = with_memory(STEPPERS[simulator], equations)
        limits = limits._replace(is_whole=simulator != "langevin")

        def advance(walker: Walker, item: tuple[Schedule, PRNGKeyArray]) -> tuple[Walker, tuple[Array, Array]]:
            walker = walk_segment(stepper, Context(equations, cells.params, item[0]), walker, item[1], limits)
            return walker, (jnp.where((walker.fault == 0)[None], walker.x, jnp.nan), walker.integrals)

        walker = start_walker(
            stepper, simulator != "langevin", cells.context(equations), cells.count, start_key, limits
        )
        items: Any = cells.schedule, jax.random.split(path_key, segments)
        last, (x, integrals) = lax.scan(advance, walker, items)
    else:
        points = draw_lna_states(equations, cells, path_key)
        x = points[:, :species]
        integrals = points[:, species:]
        failed = ~jnp.isfinite(points).all(axis=1)
        t = jnp.where(failed, cells.schedule.start, jnp.inf).min(axis=0)
        last = Walker(t, x[-1], integrals[-1], t, jnp.where(failed.any(axis=0), int(Fault.NOT_FINITE), 0))

    def read(segment: Schedule, x: Array, integrals: Array, key: PRNGKeyArray) -> Array:
        readings = _draw_readings(Context(equations, cells.params, segment), x, integrals, key)
        return jnp.where(jnp.isnan(x[:1]), jnp.nan, readings)

    readings = jax.vmap(read)(cells.schedule, x, integrals, jax.random.split(noise_key, segments))
    return Simulated(x[:, :species], readings, last._replace(x=last.x[:species], past=(), waiting=()))
