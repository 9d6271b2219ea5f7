"""EP's iteration.

A sweep is the shared filter, which fits every site afresh given the message that the last smoothing
pass left there, followed by the shared smoother. With no messages yet, that is assumed-density
filtering.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...model.equations import Equations
from ...native.engine import Along, Native
from ...propagation.driver import Cells
from ...propagation.lanes import Lanes, largest
from ...propagation.state import Moments
from ..gaussian.filter import Engine, Filter, GaveUp
from ..gaussian.smoother import Kept, collect_paths, smooth_backwards
from ..method import Paths
from .loss_terms import split_losses
from .sites import Factor, Site, pass_messages

_LEAST_DAMPING = 0.05  # with less, a sweep that moves little would pass for convergence
# Each sweep leaves a fraction of the trace of those before it, so a gradient need go back no
# further than this.
_REMEMBERED_SWEEPS = 40


class _Sweep(NamedTuple):
    """The iteration's state after a sweep."""

    number: Array  # of sweeps done
    log_likelihood: Lanes
    kept: Kept  # the filter's records
    states: Moments  # smoothed
    gave_up: Bool[Array, " lanes"]  # where the solver ran out of steps
    sites: list[Site]
    change: Lanes  # the most that a site moved, in standard deviations
    damping: Lanes
    history: tuple[list[Site], Array] | None  # the sites and damping that the latest sweeps were given, in a ring


def _build_series(cells: Cells, sites: list[Site], damping: Lanes) -> tuple[Any, ...]:
    """What `update_sites` takes."""
    following = jax.tree.map(lambda field: jnp.roll(field, -1, axis=0), cells.schedule)
    following = following._replace(length=following.length.at[-1].set(0))
    return cells.series, following, sites, jnp.broadcast_to(damping, (len(cells.series), cells.count))


def _extract_learnt(sites: list[Site]) -> list[tuple[Factor, Factor]]:
    """All that one sweep hands to the next."""
    return [(site.factor, site.message) for site in sites]


class Sweeps(NamedTuple):
    """EP's `Passes`. `iterations`, `damping` and `tolerance` are as for `EP`."""

    maths: Filter  # the filter of one sweep
    iterations: Any
    damping: Any
    tolerance: Any
    single_pass: Filter | None  # the same likelihood at far less cost, if there is to be no second sweep

    def differentiate(self, equations: Equations, engine: Native, cells: Cells, along: Along) -> Array:
        """Backwards through the sweeps.

        Each is run again, and hands the one before it the gradient in its sites.
        """
        if self.single_pass:
            return self.single_pass.differentiate(equations, engine, cells, along)
        engine = engine._replace(exhaustive=True)
        maths = self.maths
        last = self._sweep(equations, engine, cells, self.iterations, _REMEMBERED_SWEEPS)

        def retreat(back: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            place = (last.number - 1 - back) % _REMEMBERED_SWEEPS
            series = _build_series(cells, *jax.tree.map(lambda each: each[place], last.history))
            _, kept = engine.scan(maths, equations, cells, series)
            _, pull_back = jax.vjp(lambda x: _extract_learnt(pass_messages(x, smooth_backwards(x), x.state)[0]), kept)
            on_records = jax.tree.map(
                lambda x: jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x, pull_back(carry[1])[0]
            )
            terms, in_series = engine.differentiate(maths, equations, cells, series, along, (back == 0, on_records))
            return carry[0] + terms[1:], _extract_learnt(in_series[2])

        nothing = jnp.zeros((len(along.names), cells.count)), jax.tree.map(jnp.zeros_like, _extract_learnt(last.sites))
        gradient, _ = lax.fori_loop(0, jnp.minimum(last.number, _REMEMBERED_SWEEPS), retreat, nothing)
        return jnp.concatenate([last.log_likelihood[None], gradient])

    def score(self, equations: Equations, engine: Engine, cells: Cells) -> tuple[Array, GaveUp]:
        if self.single_pass:
            return self.single_pass.score(equations, engine, cells)
        last = self._sweep(equations, engine, cells, self.iterations)
        return last.log_likelihood, last.gave_up

    def find_paths(self, equations: Equations, smooth: bool, engine: Engine, cells: Cells) -> tuple[Paths, GaveUp]:
        last = self._sweep(equations, engine, cells, self.iterations if smooth else 0)
        change = jnp.where(last.number > 1, last.change, 0.0)
        sweeps = jnp.full(cells.count, last.number - 1)
        report = {"iterations": sweeps, "change": change, "converged": change <= self.tolerance}
        paths = collect_paths(equations, cells, last.log_likelihood, last.kept, last.states if smooth else None)
        return paths._replace(diagnostics=report), last.gave_up

    def _sweep(
        self, equations: Equations, engine: Engine, cells: Cells, iterations: Any, remembered: int = 0
    ) -> _Sweep:
        zeros = jnp.zeros((len(cells.series), cells.count))
        engine = engine._replace(exhaustive=True) if isinstance(engine, Native) else engine

        @jax.jit
        def sweep(sites: list[Site], damping: Lanes) -> tuple[Lanes, Kept, Moments, Array]:
            series = _build_series(cells, sites, damping)
            log_likelihood, kept, gave_up = self.maths.run(equations, engine, cells, series)
            return log_likelihood, kept, smooth_backwards(kept), gave_up

        def advance(last: _Sweep) -> _Sweep:
            given = last.sites, jnp.where(last.number == 0, 1.0, last.damping)
            log_likelihood, kept, states, gave_up = sweep(*given)
            sites, change = pass_messages(kept, states, last.states)
            is_oscillating = (change > last.change) & (last.number > 2)
            damping = jnp.where(is_oscillating, jnp.maximum(last.damping / 2, _LEAST_DAMPING), last.damping)
            history = last.history and jax.tree.map(
                lambda old, x: old.at[last.number % remembered].set(x), last.history, given
            )
            return _Sweep(last.number + 1, log_likelihood, kept, states, gave_up, sites, change, damping, history)

        def unsettled(last: _Sweep) -> Array:
            return (last.number <= iterations) & ((last.number <= 1) | (largest(last.change) > self.tolerance))

        count = len(equations.channels) + len(split_losses(equations.losses.trees, equations.species))
        sites = [Site.blank(zeros)] * count
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(sweep, sites, zeros[0]))
        ring = jax.tree.map(lambda x: jnp.zeros((remembered, *x.shape), x.dtype), (sites, zeros[0]))
        first = _Sweep._make(
            [jnp.array(0), *blank, sites, zeros[0], zeros[0] + self.damping, ring if remembered else None]
        )
        return equations.while_loop(unsettled, advance, first)
