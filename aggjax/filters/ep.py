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
from jaxtyping import Array, Bool

from ..errors import ModelError, positive_number, whole_number
from ..model.model import Model
from ..native.compiler.tracing import Unsupported
from ..propagation.driver import Cells
from ..propagation.lanes import Lanes, largest
from ..propagation.state import Moments
from .gaussian import ATOL, MAX_STEPS, RTOL, GaussianMethod, checked_effort
from .loss_terms import loss_terms
from .method import Paths
from .scan import Engine, Filter
from .sites import Factor, Site, site_update, with_messages
from .smoother import Kept, keep, paths_of, smoothed


class _Sweep(NamedTuple):
    number: Array
    score: Lanes
    kept: Kept
    states: Moments
    gave_up: Bool[Array, " lanes"]
    sites: list[Site]
    change: Lanes
    damping: Lanes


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

    def _native_slopes(self, model: Model, cells: Cells, names: tuple[str, ...]) -> Array:
        raise Unsupported("EP's gradient runs through all its sweeps")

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

    def _swept(self, model: Model, engine: Engine, cells: Cells, iterations: Any) -> _Sweep:
        following = jax.tree.map(lambda field: jnp.roll(field, -1, axis=0), cells.schedule)
        following = following._replace(length=following.length.at[-1].set(0))
        zeros = jnp.zeros((len(cells.series), cells.count))

        @jax.jit
        def sweep(sites: list[Site], damping: Lanes) -> tuple[Lanes, Kept, Moments, Array]:
            series = cells.series, following, sites, zeros + damping[None]
            score, kept, gave_up = self._filter(model).run(model, engine, cells, series)
            return score, kept, smoothed(kept), gave_up

        def advance(last: _Sweep) -> _Sweep:
            score, kept, states, gave_up = sweep(last.sites, jnp.where(last.number == 0, 1.0, last.damping))
            sites, change = with_messages(kept, states, last.states)
            damping = jnp.where(
                (change > last.change) & (last.number > 2), jnp.maximum(last.damping / 2, 0.05), last.damping
            )
            return _Sweep(last.number + 1, score, kept, states, gave_up, sites, change, damping)

        def unsettled(last: _Sweep) -> Array:
            return (last.number <= jnp.minimum(iterations, 1)) | (
                (last.number <= iterations) & (largest(last.change) > self.tolerance)
            )

        count = len(model.channels) + len(loss_terms(model._losses.trees, model.species))
        sites = [Site(Factor(zeros, zeros), Factor(zeros, zeros), zeros, zeros, zeros, zeros > 0)] * count
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(sweep, sites, zeros[0]))
        return lax.while_loop(
            unsettled, advance, _Sweep._make([jnp.array(0), *blank, sites, zeros[0], zeros[0] + self.damping])
        )

    def _concerns(self, diagnostics: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, str]]:
        text = (
            f"EP did not converge: its last sweep still moved a site by {np.max(diagnostics['change']):.2g} "
            "sd. Raise iterations, or lower damping."
        )
        return [(diagnostics["change"] > self.tolerance, text)]

    def _points_at_once(self, cells: int) -> int:
        return 1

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
