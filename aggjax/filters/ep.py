"""Expectation propagation for diffusions.

A sweep is the shared filter, which fits every site afresh given the message that the last smoothing pass left there,
followed by the shared smoother. With no messages yet, that is assumed-density filtering.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..errors import ModelError, positive_number, whole_number
from ..model.model import Model
from ..native.engine import Along, Native
from ..propagation.driver import Cells
from ..propagation.lanes import Lanes, largest
from ..propagation.state import Moments
from .gaussian import ATOL, MAX_STEPS, RTOL, GaussianMethod, checked_effort
from .loss_terms import loss_terms
from .method import Paths
from .scan import Engine, Filter
from .sites import Factor, Site, site_update, with_messages
from .smoother import Kept, keep, paths_of, smoothed

_LEAST_DAMPING = 0.05
# Each sweep leaves a fraction of the trace of those before it, so a gradient need go back no further than this.
_REMEMBERED_SWEEPS = 40


class _Sweep(NamedTuple):
    number: Array
    score: Lanes
    kept: Kept
    states: Moments
    gave_up: Bool[Array, " lanes"]
    sites: list[Site]
    change: Lanes
    damping: Lanes
    history: tuple[list[Site], Array] | None  # the sites and damping that the latest sweeps were given, in a ring


def _series(cells: Cells, sites: list[Site], damping: Lanes) -> tuple[Any, ...]:
    """What `site_update` takes."""
    following = jax.tree.map(lambda field: jnp.roll(field, -1, axis=0), cells.schedule)
    following = following._replace(length=following.length.at[-1].set(0))
    return cells.series, following, sites, jnp.broadcast_to(damping, (len(cells.series), cells.count))


def _learnt(sites: list[Site]) -> list[tuple[Factor, Factor]]:
    """All that one sweep hands to the next."""
    return [(site.factor, site.message) for site in sites]


class EP(GaussianMethod):
    """Expectation propagation on the normal moment closure, for non-Gaussian noise and for constraints.

    - `iterations`: the most sweeps after the first. With 0 it is assumed-density filtering and its smoother. `filter`
      always is the former, since later sweeps look ahead.
    - `damping`: the share of each update that is taken. It is lowered where the sweeps swing.
    - `tolerance`: it has converged when no site's mean or sd moves by more than this many sd.

    The log-likelihood is EP's estimate of the evidence. `diagnostics` has `iterations`, `change` and `converged`.
    The other arguments are those of `LNA`.
    """

    iterations: Any
    damping: Any
    tolerance: Any
    _can_doubt: ClassVar[bool] = True

    def __init__(
        self,
        iterations: int = 100,
        damping: float = 0.7,
        tolerance: float = 1e-4,
        *,
        solver: Any = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        max_steps: int = MAX_STEPS,
    ) -> None:
        self.iterations = whole_number("iterations", iterations, least=0)
        self.damping = positive_number("damping", damping)
        self.tolerance = positive_number("tolerance", tolerance)
        if self.damping > 1:
            raise ModelError(f"damping is the share of an update that is taken, so at most 1, not {damping}.")
        self._effort = checked_effort(solver, rtol, atol, max_steps)

    def _check(self, model: Model) -> None:
        loss_terms(model._losses.trees, model.species)

    def _filter(self, model: Model) -> Filter:
        closure = "normal" if model.dynamics._is_typed else None
        return Filter(closure=closure, update=site_update, record=keep, with_transitions=True)

    def _native_slopes(self, model: Model, engine: Native, cells: Cells, along: Along) -> Float[Array, "1+names cells"]:
        """Backwards through the sweeps. Each is run again, and hands the one before it the slopes in its sites."""
        engine, maths = engine._replace(exhaustive=True), self._filter(model)
        last = self._swept(model, engine, cells, self.iterations, _REMEMBERED_SWEEPS)

        def retreat(back: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            series = _series(
                cells, *jax.tree.map(lambda each: each[(last.number - 1 - back) % _REMEMBERED_SWEEPS], last.history)
            )
            _, kept = engine.scan(maths, model, cells, series)
            _, pull = jax.vjp(lambda kept: _learnt(with_messages(kept, smoothed(kept), kept.state)[0]), kept)
            on_records = jax.tree.map(
                lambda x: jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x, pull(carry[1])[0]
            )
            terms, in_series = engine.differentiate(maths, model, cells, series, along, (back == 0, on_records))
            return carry[0] + terms[1:], _learnt(in_series[2])

        nothing = jnp.zeros((len(along.names), cells.count)), jax.tree.map(jnp.zeros_like, _learnt(last.sites))
        slopes, _ = lax.fori_loop(0, jnp.minimum(last.number, _REMEMBERED_SWEEPS), retreat, nothing)
        return jnp.concatenate([last.score[None], slopes])

    def _block_scores(self, model: Model, engine: Engine, cells: Cells) -> tuple[Array, Bool[Array, " cells"]]:
        last = self._swept(model, engine, cells, self.iterations)
        return last.score, last.gave_up

    def _block_paths(
        self, model: Model, smooth: bool, engine: Engine, cells: Cells
    ) -> tuple[Paths, Bool[Array, " cells"]]:
        last = self._swept(model, engine, cells, self.iterations if smooth else 0)
        change = jnp.where(last.number > 1, last.change, 0.0)
        report = {
            "iterations": jnp.full(cells.count, last.number - 1),
            "change": change,
            "converged": change <= self.tolerance,
        }
        paths = paths_of(model, last.score, last.kept, last.states if smooth else last.kept.state)
        return paths._replace(diagnostics=report), last.gave_up

    def _swept(self, model: Model, engine: Engine, cells: Cells, iterations: Any, remembered: int = 0) -> _Sweep:
        zeros = jnp.zeros((len(cells.series), cells.count))
        engine = engine._replace(exhaustive=True) if isinstance(engine, Native) else engine

        @jax.jit
        def sweep(sites: list[Site], damping: Lanes) -> tuple[Lanes, Kept, Moments, Array]:
            score, kept, gave_up = self._filter(model).run(model, engine, cells, _series(cells, sites, damping))
            return score, kept, smoothed(kept), gave_up

        def advance(last: _Sweep) -> _Sweep:
            given = last.sites, jnp.where(last.number == 0, 1.0, last.damping)
            score, kept, states, gave_up = sweep(*given)
            sites, change = with_messages(kept, states, last.states)
            is_swinging = (change > last.change) & (last.number > 2)
            damping = jnp.where(is_swinging, jnp.maximum(last.damping / 2, _LEAST_DAMPING), last.damping)
            history = last.history and jax.tree.map(
                lambda old, x: old.at[last.number % remembered].set(x), last.history, given
            )
            return _Sweep(last.number + 1, score, kept, states, gave_up, sites, change, damping, history)

        def unsettled(last: _Sweep) -> Array:
            return (last.number <= jnp.minimum(iterations, 1)) | (
                (last.number <= iterations) & (largest(last.change) > self.tolerance)
            )

        count = len(model.channels) + len(loss_terms(model._losses.trees, model.species))
        sites = [Site(Factor(zeros, zeros), Factor(zeros, zeros), zeros, zeros, zeros, zeros > 0)] * count
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(sweep, sites, zeros[0]))
        history = (
            jax.tree.map(lambda x: jnp.zeros((remembered, *x.shape), x.dtype), (sites, zeros[0]))
            if remembered
            else None
        )
        first = _Sweep._make([jnp.array(0), *blank, sites, zeros[0], zeros[0] + self.damping, history])
        return lax.while_loop(unsettled, advance, first)

    def _concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        text = (
            f"EP did not converge: its last sweep still moved a site by {np.max(diagnostics['change']):.2g} "
            "sd. Raise iterations, or lower damping."
        )
        return [(diagnostics["change"] > self.tolerance, text)]

    def _rough(self, stiff: bool) -> Self:
        return eqx.tree_at(lambda method: method.iterations, super()._rough(stiff), 0)

    def _fine(self) -> Self:
        return eqx.tree_at(lambda method: method.tolerance, super()._fine(), self.tolerance / 1000)

    def _arguments(self) -> dict[str, Any]:
        return {
            "iterations": self.iterations,
            "damping": self.damping,
            "tolerance": self.tolerance,
            **super()._arguments(),
        }
