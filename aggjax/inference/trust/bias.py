"""Whether the method is biased here, judged on cells that are simulated exactly at the estimate.

Their mean gradient, times the number of real cells and the inverse Hessian, is the bias. Their gradients' covariance
gives the estimate's real spread, as in a sandwich standard error.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...compiling import quick_jit
from ...model.equations import Equations
from ...propagation.driver import Cells
from ...propagation.state import Context
from ...simulation.simulate import choose_simulator, simulate_cells
from ...simulation.walk import Limits
from ...workers import run_in_parallel
from .estimate import Estimate, Slopes
from .whole import make_whole

WORST_BIAS, WORST_SPREAD = 2.0, 1.5  # in standard errors
# A figure fails only if it is also this many of its own errors from the ideal.
_SIGNIFICANT = 3.0
# Sixteen simulated cells for each real one leave the bias an error of a quarter of a standard error.
_CELLS_PER_CELL = 16
_FEWEST_CELLS, _USUAL_CELLS, _MOST_CELLS = 64, 512, 2048
# These bound the cost, to a few seconds.
_MOST_READINGS, _MOST_EVENTS = 250_000, 3e7
_EVENTS_PER_LEAP = 10.0  # what one step in time costs, in reactions fired
_LEAST_FINISHED = 0.9  # with more cells lost, those that remain are no fair sample
# From this many molecules the Gaussian is good for some hundreds of readings. The bias grows as their number's root.
_HIGH_COUNT = 30.0
_PASSING_DIP = 0.1  # the share of the time that counts may be lower, as after an empty start


class Bias(NamedTuple):
    """By parameter, in standard errors. For a per-cell parameter, that of a typical cell."""

    names: tuple[str, ...]
    bias: Float[np.ndarray, " names"]
    spread: Float[np.ndarray, " names"]
    bias_error: Float[np.ndarray, " names"]
    spread_error: Float[np.ndarray, " names"]
    slopes: Slopes  # of the simulated cells

    @property
    def is_biased(self) -> np.ndarray:
        return np.abs(self.bias) > np.maximum(WORST_BIAS, _SIGNIFICANT * self.bias_error)

    @property
    def is_overconfident(self) -> np.ndarray:
        return self.spread > np.maximum(WORST_SPREAD, 1 + _SIGNIFICANT * self.spread_error)


def least_count(estimate: Estimate) -> float:
    """The fewest molecules of any species. One in bursts counts as the Poisson number that varies as much."""
    if not estimate.equations.kinetics.is_network:
        return math.inf if estimate.equations.kinetics.is_affine else 0.0
    before = estimate.unread
    variance = before.variance
    with np.errstate(all="ignore"):
        counts = np.minimum(before.mean, before.mean**2 / variance)
        counts[:, estimate.equations.drifting] = (before.mean**2 / variance)[:, estimate.equations.drifting]
    counts = np.where(variance == 0, 1e300, np.nan_to_num(counts))
    return float(np.quantile(counts, _PASSING_DIP, axis=(0, 2)).min())


def is_gaussian(estimate: Estimate) -> bool:
    """Whether the readings are so nearly Gaussian that nothing need be simulated."""
    equations = estimate.equations
    if not all(channel.noise is None or channel.noise.is_gaussian for channel in equations.readouts):
        return False
    if not equations.kinetics.is_network and not (equations.has_linear_signals and equations.kinetics.is_affine):
        return not estimate.unread.variance.any()  # rate equations, whose only noise is the readings'
    readings = np.isfinite(estimate.cells.series).sum() / estimate.cells.count
    return least_count(estimate) >= max(
        _HIGH_COUNT, math.sqrt(readings * (estimate.cell_count if estimate.shared else 1))
    )


def measure_bias(estimate: Estimate, key: PRNGKeyArray, effort: float = 1.0) -> Bias | None:
    """None if too few cells can be simulated at `effort` times the usual cost."""
    estimate = make_whole(estimate)
    readings = _simulate_replicates(estimate, key, effort)
    slopes: np.ndarray = np.stack(run_in_parallel(estimate.find_slopes, readings, compiled=False))
    if np.isfinite(slopes).all(axis=1).mean() < _LEAST_FINISHED:
        return None
    pulls = np.concatenate([measure_pulls(estimate, each) for each in slopes], axis=1)
    pulls = pulls[:, np.isfinite(pulls).all(axis=0)]
    cells = np.array([estimate.cell_count] * len(estimate.shared) + [1] * len(estimate.local))
    squares = np.square(pulls - pulls.mean(axis=1, keepdims=True))
    spread, count = np.sqrt(cells * squares.mean(axis=1)), pulls.shape[1]
    spread_error = cells * squares.std(axis=1) / np.sqrt(count) / np.maximum(2 * spread, 1e-300)
    bias, bias_error = cells * pulls.mean(axis=1), spread * np.sqrt(cells / count)
    return Bias(estimate.target.layout.inferred, bias, spread, bias_error, spread_error, np.concatenate(slopes, axis=1))


def measure_pulls(estimate: Estimate, slopes: Slopes) -> Float[np.ndarray, "names cells"]:
    """How far each cell moves each estimate, in standard errors."""
    root, split = estimate.root, len(estimate.shared)
    if not estimate.problem.pooled:
        return _measure_own_pulls(root.shared[estimate.chosen], slopes)
    shared, local = follow_shared(estimate, slopes), slopes[split:]
    if estimate.local:
        local = _measure_own_pulls(root.local[0, estimate.chosen], local)
    covariance = root.shared[0] @ root.shared[0].T
    return np.concatenate([covariance @ shared / np.sqrt(np.diag(covariance))[:, None], local])


def follow_shared(estimate: Estimate, slopes: Slopes) -> Float[np.ndarray, "shared cells"]:
    """The shared values' slopes when each cell's own values follow them, for one or more copies of the cells."""
    shared, local = np.split(slopes, [len(estimate.shared)])
    if not estimate.local:
        return shared
    cells = np.resize(estimate.chosen, slopes.shape[1])
    return shared + np.einsum("cks,kc->sc", estimate.root.follow[0, cells], local)


def _measure_own_pulls(
    roots: Float[np.ndarray, "cells names names"], slopes: Slopes
) -> Float[np.ndarray, "names cells"]:
    covariances = roots @ roots.mT
    return np.einsum("ckl,lc->kc", covariances, slopes) / np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).T


@quick_jit
def count_expected_events(equations: Equations, cells: Cells, means: Float[Array, "segments species cells"]) -> Array:
    def in_segment(segment: Array, x: Array) -> Array:
        context = Context(equations, cells.params, cells.schedule.segment(segment))
        return sum(equations.network.rates.values(context.closing_scope(x))) * context.segment.length + 0 * x[0]

    return jax.numpy.nanmean(jax.vmap(in_segment)(jax.numpy.arange(len(means)), means).sum(axis=0))


def _simulate_replicates(estimate: Estimate, key: PRNGKeyArray, effort: float) -> list[np.ndarray]:
    """Copies of the experiment, with the same readings missing. A cell that could not be finished reads infinity."""
    equations, cells = estimate.equations, estimate.cells
    missing, budget = np.isnan(cells.series), effort * _MOST_EVENTS
    wanted = np.clip(_CELLS_PER_CELL * estimate.cell_count, _USUAL_CELLS, _MOST_CELLS)
    wanted = min(wanted, effort * _MOST_READINGS * cells.count / max((~missing).sum(), 1))
    simulator, limit = choose_simulator(equations, None), 0.0
    if equations.kinetics.is_network:
        events = float(count_expected_events(equations, cells, estimate.filtered.mean)) + 1
        wanted, limit = min(wanted, budget / events), 10 * events + 1e4
        simulator = simulator if events * max(_FEWEST_CELLS, cells.count) <= 2 * budget else "tau_leap"
    copies = math.ceil(max(_FEWEST_CELLS, wanted) / cells.count)
    if simulator != "gillespie":
        limit = max(budget / _EVENTS_PER_LEAP / (copies * cells.count), 64.0 * len(cells.series))
    params: Any = {name: np.tile(value, copies) if value.ndim else value for name, value in cells.params.items()}
    limits = Limits(limit, 0.0, False)  # type: ignore[arg-type]
    result = simulate_cells(
        equations, estimate.problem.data, params, np.tile(estimate.chosen, copies), simulator, key, limits, quiet=True
    )
    readings = np.where(result.last.fault == 0, result.readings, np.inf)
    return [np.where(missing, np.nan, copy) for copy in np.split(readings, copies, axis=-1)]
