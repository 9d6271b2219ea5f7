"""The scan that every Gaussian method shares: along the schedule, propagate and then update."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...data.schedule import Schedule
from ...matrices import eigh
from ...model.equations import Equations
from ...model.scope import Value
from ...native.engine import Along, Native
from ...propagation.driver import Cells, is_too_long_to_keep
from ...propagation.initial import find_initial_moments
from ...propagation.integrals import accumulate, count_accumulators, find_kept
from ...propagation.jumps import jump_moments, list_opening_jumps, make_room
from ...propagation.lanes import total
from ...propagation.state import Context, Moments, Propagator
from ...reversible import scan_in_chunks
from ..method import Paths
from .linearisation_error import measure_linearisation_error
from .smoother import collect_paths, keep, smooth_backwards
from .update import Update, update_by_kalman

Engine = Propagator | Native
LogLikelihoods = Float[Array, " cells"]
GaveUp = Bool[Array, " cells"]  # where the solver ran out of steps, so that another might do better


class Passes(Protocol):
    """What a Gaussian method does with a block of cells: one `Filter`'s pass, or several in turn."""

    def score(self, equations: Equations, engine: Engine, cells: Cells) -> tuple[LogLikelihoods, GaveUp]: ...
    def find_paths(self, equations: Equations, smooth: bool, engine: Engine, cells: Cells) -> tuple[Paths, GaveUp]: ...
    def differentiate(self, equations: Equations, engine: Native, cells: Cells, along: Along) -> Array: ...


class Filter(NamedTuple):
    """`begin`, `open` and `close` are all its maths. The native engine traces them, as `lax.scan` does here.

    `restart` is as for `LNA`, and `closure` as for `MomentClosure`. `update` takes in one segment's
    readings.
    """

    restart: bool = True
    closure: str | None = None
    # Takes the segment's slice of the series.
    update: Callable[[Context, Moments, Any], Update] = update_by_kalman
    record: Callable[[Moments, Update], Any] | None = None  # what to keep of each segment
    with_transitions: bool = False  # carry each segment's transition matrix, for the smoother

    def begin(self, context: Context, lanes: int, settled: Any = None) -> tuple[Moments, Float[Array, " lanes"]]:
        """The initial state, and a log-likelihood of 0, or NaN where the parameters are impossible."""
        state = make_room(context, find_initial_moments(context, lanes, settled), has_path=not self.restart)
        state = state._replace(transition=state.cov if self.with_transitions else None).begin_transition()
        return state, jnp.where(jnp.isnan(state.mean[0]), jnp.nan, 0.0)

    def open(self, context: Context, state: Moments) -> Moments:
        """The state as the segment begins, with the integrals at zero if a window opens."""
        equations = context.equations
        segment = context.segment
        if segment.levels:  # an input of zero at the start can hide a negative rate constant
            is_possible = equations.kinetics.has_possible_constants(context.scope(segment.start + segment.length / 2))
            state = state._replace(mean=state.mean + jnp.reshape(jnp.where(is_possible, 0.0, jnp.nan), (1, -1)))
        return state.open(find_kept(context, len(equations.species), len(state.mean)))

    def close(self, context: Context, state: Moments, values: Any) -> tuple[Moments, Value, Any]:
        """The state after the segment's readings, their log-likelihood, and the record."""
        if count_accumulators(context):
            state = state.map(functools.partial(accumulate, context, len(context.equations.species)))
        update = self.update(context, state, values)
        log_likelihood = total(innovation.log_likelihood for innovation in update.innovations)
        return update.after.begin_transition(), log_likelihood, self.record and self.record(state, update)

    def run(
        self, equations: Equations, engine: Engine, cells: Cells, series: Any = None
    ) -> tuple[LogLikelihoods, Any, GaveUp]:
        """Each cell's log-likelihood, the records, and where the solver gave up.

        `series` replaces the cells' own.
        """
        series = cells.series if series is None else series
        if isinstance(engine, Native):
            log_likelihood, records = engine.scan(self, equations, cells, series)
            return (
                jnp.where(jnp.isfinite(log_likelihood), log_likelihood, -jnp.inf),
                records,
                jnp.zeros(log_likelihood.shape, bool),
            )

        def advance(carry: tuple[Moments, Any, Array], item: tuple[Schedule, Any]) -> tuple[Any, Any]:
            state, memory, log_likelihood = carry
            segment, values = item
            context = Context(equations, cells.params, segment, closure=self.closure)
            state = self.open(context, jump_moments(context, list_opening_jumps(context), state))
            moved, memory = engine.cross(context, state.take_moving(equations), memory)
            state, gained, record = self.close(context, state.rejoin(moved), values)
            return (state, memory, log_likelihood + gained), record

        state, log_likelihood = self.begin(cells.context(equations), cells.count)
        start = state, engine.init(cells.context(equations), state), log_likelihood
        scan = scan_in_chunks if is_too_long_to_keep(equations, len(cells.series) * state.cov.size) else lax.scan
        (_, memory, log_likelihood), records = scan(advance, start, (cells.schedule, series))
        gave_up = jnp.broadcast_to(engine.gave_up(memory), log_likelihood.shape)
        return jnp.where(jnp.isfinite(log_likelihood), log_likelihood, -jnp.inf), records, gave_up

    def score(self, equations: Equations, engine: Engine, cells: Cells) -> tuple[LogLikelihoods, GaveUp]:
        return self.run(equations, engine, cells)[::2]

    def find_paths(self, equations: Equations, smooth: bool, engine: Engine, cells: Cells) -> tuple[Paths, GaveUp]:
        log_likelihood, kept, gave_up = self._replace(record=keep, with_transitions=smooth).run(
            equations, engine, cells
        )
        paths = collect_paths(equations, cells, log_likelihood, kept, smooth_backwards(kept) if smooth else None)
        if not equations.has_linear_signals:
            paths = paths._replace(diagnostics={"bend": measure_linearisation_error(equations, cells, kept)})
        if self.closure:  # it can imply a noise that is not positive, and the smoother then subtracts too much
            cov = jnp.moveaxis(paths.cov, -1, 1)
            values, vectors = eigh(jnp.nan_to_num(lax.stop_gradient(cov)))
            cov -= (vectors * jnp.minimum(values, 0)[..., None, :]) @ vectors.mT
            paths = paths._replace(cov=jnp.moveaxis(cov, 1, -1))
        return paths, gave_up

    def differentiate(self, equations: Equations, engine: Native, cells: Cells, along: Along) -> Array:
        return engine.differentiate(self, equations, cells, cells.series, along)[0]
