"""Copies of the experiment, simulated exactly at the estimate: a parametric bootstrap without refits.

They give the method's bias, and the null distributions of the residuals where readings are not Gaussian.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from jaxtyping import Float, PRNGKeyArray

from ...methods.stand_in import choose_stand_in
from ...model.scope import Scope
from ...simulation.budget import plan_simulation
from ...simulation.simulate import simulate_cells
from ...simulation.walker import Fault, Limits
from ...workers import run_in_parallel
from ..optimisation.objective import MOST_ROUNDS
from ..optimisation.optimum import PROBE
from .estimate import Estimate

# So many copies leave the bias an error of a quarter of a standard error. Few cells are copied more often.
COPIES = 16
_FEWEST_CELLS = 64
_MOST_READINGS = 250_000
# From this many molecules the Gaussian is good for some hundreds of readings. The bias grows as their number's root.
_HIGH_COUNT = 30.0
SMALL_SHARE = 0.1  # of the cells, the readings or the time: what may be left out of account


class Replicates(NamedTuple):
    """A cell that could not be finished reads NaN throughout, and has a gradient of NaN."""

    estimate: Estimate  # at which they were simulated
    series: Float[np.ndarray, "copies segments channels cells"]
    gradients: Float[np.ndarray, "copies cells names"]


@np.errstate(all="ignore")
def count_fewest_molecules(estimate: Estimate) -> float:
    """Of any species, passing dips apart. One in bursts counts as the Poisson number that varies as much."""
    if not estimate.equations.kinetics.is_network:
        return math.inf
    unread = estimate.unread
    counts = np.square(unread.mean) / unread.variance
    is_count = np.isin(np.arange(counts.shape[1]), estimate.equations.drifting, invert=True)[:, None]
    counts = np.nan_to_num(np.where(is_count, np.minimum(unread.mean, counts), counts))
    return float(np.quantile(np.where(unread.variance == 0, 1e300, counts), SMALL_SHARE, axis=(0, 2)).min())


def is_gaussian(estimate: Estimate) -> bool:
    """Whether the readings are so nearly Gaussian that nothing need be simulated."""
    equations = estimate.equations
    if not equations.has_gaussian_noise:
        return False
    if not equations.kinetics.is_network and not (equations.has_linear_signals and equations.kinetics.is_affine):
        return not estimate.unread.variance.any()  # rate equations, whose only noise is the readings'
    readings = np.isfinite(estimate.cells.series).sum() / estimate.cells.count
    pooled_cells = estimate.layout.cells if estimate.layout.shared else 1
    return count_fewest_molecules(estimate) >= max(_HIGH_COUNT, math.sqrt(readings * pooled_cells))


def simulate_replicates(estimate: Estimate, key: PRNGKeyArray, effort: float = 1.0) -> Replicates | str:
    """With the real cells' times and missing readings, at `effort` times the usual cost. Or the reason for none."""
    if estimate.problem.data.constraints:
        return "constraints"
    if choose_stand_in(estimate.problem.method, estimate.equations) is not estimate.problem.method:
        effort /= math.sqrt(COPIES)  # its gradient costs as much as a hundred of the LNA's
    means = estimate.filtered.mean
    estimate = _round_initial_counts(estimate)
    cells = estimate.cells
    is_missing = np.isnan(cells.series)
    affordable = effort * _MOST_READINGS * cells.count / max((~is_missing).sum(), 1)
    wanted = min(COPIES * max(cells.count, 2 * COPIES), affordable)
    counts = range(max(_FEWEST_CELLS, cells.count), int(wanted))
    simulator, count, most_events = plan_simulation(estimate.equations, cells, means, counts, effort)
    copies = math.ceil(count / cells.count)
    params: Any = {name: np.tile(value, copies) if value.ndim else value for name, value in cells.params.items()}
    limits = Limits(most_events, 0.0, False)  # type: ignore[arg-type]
    sources = np.tile(estimate.chosen, copies)
    run = simulate_cells(estimate.equations, estimate.problem.data, params, sources, simulator, key, limits, quiet=True)
    faults = np.asarray(run.last.fault)
    if np.mean(faults != Fault.NONE) > SMALL_SHARE:  # those that remain are no fair sample
        return "too_long" if np.bincount(faults[faults != Fault.NONE]).argmax() == Fault.TOO_MANY_EVENTS else "faulty"
    readings = np.stack(np.split(np.where(faults == Fault.NONE, run.readings, np.nan), copies, axis=-1))
    series = np.where(is_missing, np.nan, readings)
    gradients = np.stack(run_in_parallel(estimate.compute_gradients, series, "replicates"))
    gradients[faults.reshape(copies, -1) != Fault.NONE] = np.nan
    # The real cells all have a likelihood. If that was plausible, simulated ones that have it too are their like.
    is_fair = np.isfinite(gradients).all(axis=2).mean() >= min(1 - SMALL_SHARE, SMALL_SHARE ** (1 / cells.count))
    return Replicates(estimate, series, gradients) if is_fair else "unsolved"


def linearise_initial_counts(estimate: Estimate) -> dict[str, tuple[float, Float[np.ndarray, " shared"]]]:
    """Each initial count that all cells share exactly, and its derivatives along the covariance's root."""
    equations = estimate.equations
    common = {sp.Symbol(name) for name, value in estimate.cells.params.items() if not np.ndim(value)}
    trees = {
        name: tree
        for name, tree, sd in zip(equations.species, equations.start.trees, equations.start_sd.trees, strict=True)
        if sd == 0 and tree.free_symbols <= common and tree.has(*map(sp.Symbol, estimate.layout.shared))
    }
    if not trees or not equations.kinetics.is_network or equations.is_stationary:
        return {}
    steps = PROBE * np.eye(len(estimate.layout.shared) + 1, len(estimate.layout.shared), -1)
    scopes = [
        Scope({sp.Symbol(name): value for name, value in _move_along_root(estimate, step).cells.params.items()})
        for step in steps
    ]
    counts = {name: np.array([scope(tree) for scope in scopes]) for name, tree in trees.items()}
    return {name: (x[0], np.nan_to_num(x[1:] - x[0]) / PROBE) for name, x in counts.items()}


def _move_along_root(estimate: Estimate, steps: Float[np.ndarray, " shared"]) -> Estimate:
    padded = np.pad(steps, (0, len(estimate.vector) - len(steps)))
    return estimate.move(estimate.root.times(padded[None], np.zeros(1, int))[0])


def _round_initial_counts(estimate: Estimate) -> Estimate:
    """The nearest point with integer counts, by Newton's method. The simulator's rounding would pass for bias."""
    moved = estimate
    for _ in range(MOST_ROUNDS):
        lines = linearise_initial_counts(moved).values()
        gaps = np.array([np.round(count) - count if count > 0.5 else 0.0 for count, _ in lines])
        if (np.abs(gaps) < PROBE).all():
            return moved
        moved = _move_along_root(moved, np.linalg.lstsq(np.array([row for _, row in lines]), np.nan_to_num(gaps))[0])
    return estimate
