"""Cells that are simulated under a plan, with the information and the score that each one gives."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from ...data.arrays import spread_over
from ...data.schedule import Schedule, arrange_series
from ...errors import ModelError
from ...methods.closure import MomentClosure
from ...methods.lna import LNA
from ...methods.method import Paths, Request
from ...methods.stand_in import choose_stand_in
from ...model.binding import bind, weigh_windows
from ...model.noise import Outliers, StudentT
from ...propagation.driver import Cells
from ...simulation.budget import plan_simulation
from ...simulation.engine import simulate_block
from ...simulation.walker import Fault, Limits
from ...workers import run_in_parallel
from ..density.problem import Problem
from ..uncertainty.replicates import SMALL_SHARE
from .observed import match_curvature, measure_observed_information

# So many cells give the real spread to about 2%. Fewer are taken where they are long, or the method is slow.
_MOST_CELLS = 1024
_MOST_READINGS = 100_000
_SLOWER = 8
_BLOCK = 64
_FEWEST_OF_A_KIND = 8
_STEP = 1e-4  # of a value
_SECOND_STEP = 0.02  # of a value, or of one cell's error in it, for second differences
_LARGEST_CHANGE = 1e-2  # that a step may make in a typical reading's log density


class Rehearsal(NamedTuple):
    """The derivatives are in each cell's own values, on their natural scale."""

    information: Float[np.ndarray, "cells stems stems"]  # what the method's curvature would be
    scores: Float[np.ndarray, "cells stems"]  # the gradient of its log-likelihood
    is_finished: Bool[np.ndarray, " cells"]


def choose_cells(problem: Problem, kinds: Int[np.ndarray, " units"], effort: float) -> Int[np.ndarray, " cells"]:
    """Which of the plan's units to simulate, with repeats. Every kind has its share."""
    equations, readings = bind(problem.model, problem.data)
    cost = readings.shape[1] * (1 if choose_stand_in(problem.method, equations) is problem.method else _SLOWER)
    wanted = effort * min(_MOST_CELLS, _MOST_READINGS / cost)
    chosen = []
    for kind in range(kinds.max() + 1):
        own = np.flatnonzero(kinds == kind)
        count = max(math.ceil(max(wanted, _BLOCK) * len(own) / len(kinds)), _FEWEST_OF_A_KIND)
        chosen.append(np.tile(own, count // len(own)) if count >= len(own) else own[spread_over(len(own), count)])
    return np.concatenate(chosen)


def _pad(schedule: Schedule, longest: int) -> Schedule:
    """To one of a few lengths, so that plans share their programs."""
    return schedule.pad(max(len(schedule.start), longest // 4 ** int(math.log(longest / len(schedule.start), 4))))


def rehearse(
    problem: Problem,
    sources: Int[np.ndarray, " cells"],
    values: Mapping[str, Any],
    assumed: Mapping[str, Any],
    stems: list[str],
    longest: int,
    key: PRNGKeyArray,
) -> Rehearsal:
    """`values` has a number for each parameter, or one for each of `sources`. The filter takes `assumed` ones.

    No plan has over `longest` segments.
    """
    equations, readings = bind(problem.model, problem.data)
    method = problem.method.retune("fine")
    schedule = _pad(weigh_windows(equations, problem.data).setup.schedule, longest)
    is_read = _find_read(readings, schedule)

    def gather_block(first: int, values: Mapping[str, Any]) -> Cells:
        index = np.minimum(np.arange(first, first + _BLOCK), len(sources) - 1)
        params: Any = {name: np.asarray(x[index] if np.ndim(x) else x, float) for name, x in values.items()}
        own = jax.tree.map(lambda each: each[:, sources[index]] if each.shape[1] > 1 else each, schedule)
        return Cells(params, own, np.where(is_read[..., sources[index]], 0.0, np.nan), pattern=method.survey(own))  # type: ignore[arg-type]

    def run_filter(cells: Cells) -> Paths:
        return jax.device_get(method.find_paths(equations, cells, Request(False), key))

    example = gather_block(0, values)
    unread = run_filter(example.replace(series=np.nan * example.series))
    simulator, _, most_events = plan_simulation(equations, example, unread.mean, range(len(sources), 0))
    limits = Limits(most_events, 0.0, False)  # type: ignore[arg-type]
    # Such a filter's curvature is that of a Gaussian. For the others, it is near the variance of each reading's score.
    is_gaussian = isinstance(method, LNA | MomentClosure)
    is_gaussian &= not any(isinstance(channel.noise, Outliers | StudentT) for channel in equations.readouts)
    needs_curvature = not is_gaussian and not method.is_exact

    def run_block(first: int) -> tuple[Rehearsal, np.ndarray]:
        cells = gather_block(first, values)
        simulated = simulate_block(
            simulator, equations, cells.replace(pattern=None), jax.random.fold_in(key, first), limits
        )
        cells = gather_block(first, {**values, **assumed}).replace(series=cells.series + np.asarray(simulated.readings))
        scores, standardised = map(
            np.stack, zip(*(_differentiate(run_filter, cells, stem) for stem in stems), strict=True)
        )
        terms = standardised if is_gaussian else scores
        information = np.einsum("ikc,jkc->cij", terms, terms)
        is_finite = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(scores).all(axis=(0, 1))
        is_finished = is_finite & (simulated.last.fault == Fault.NONE)
        found = Rehearsal(np.where(is_finished[:, None, None], information, np.nan), scores.sum(axis=1).T, is_finished)
        return found, _observe(run_filter, cells, stems, found) if needs_curvature else information

    blocks = run_in_parallel(run_block, range(0, len(sources), _BLOCK))
    found, observed = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(sources)], *blocks)
    if found.is_finished.mean() < 1 - SMALL_SHARE:
        raise ModelError(
            "At these values, too many simulated cells fail or have no likelihood. See that aj.simulate takes them, "
            "and that no unknown lies on its bound."
        )
    return found._replace(information=match_curvature(found.information, observed)) if needs_curvature else found


def _observe(run_filter: Any, cells: Cells, stems: list[str], found: Rehearsal) -> np.ndarray:
    """Each cell's observed information."""
    values = np.array([np.broadcast_to(cells.params[stem], cells.count) for stem in stems])
    typical = np.diagonal(found.information[found.is_finished].sum(axis=0)) / cells.count
    widths = np.maximum(typical, 1e-300)[:, None] ** -0.5
    steps = _SECOND_STEP * np.minimum(widths, np.where(values == 0, 1.0, np.abs(values)))

    def log_likelihoods(moves: np.ndarray) -> np.ndarray:
        moved = {stem: cells.params[stem] + move for stem, move in zip(stems, moves, strict=True)}
        # A shared value stays one number, so that cells still share their flows.
        moved = {stem: value if np.ndim(cells.params[stem]) else value[0] for stem, value in moved.items()}
        return run_filter(cells.replace(params=cells.params | moved)).scores.sum(axis=0)

    return measure_observed_information(log_likelihoods, steps)


def _find_read(readings: Any, schedule: Schedule) -> Bool[np.ndarray, "segments channels units"]:
    """On the host, since every plan's shape would be compiled."""
    with jax.disable_jit():
        return np.isfinite(arrange_series(readings, schedule))


@np.errstate(all="ignore")
def _differentiate(run_filter: Any, cells: Cells, name: str) -> tuple[np.ndarray, np.ndarray]:
    """By central differences: each segment's log-likelihood, and each reading's standardised mean and variance.

    The squares of the latter sum to a Gaussian filter's information (Harvey 1989, section 3.4.6).
    """
    value = cells.params[name]
    step = _STEP * np.where(value == 0, 1.0, np.abs(value))
    is_read = np.isfinite(cells.series)
    while True:  # a time far from the clock's origin needs a far shorter step
        behind, ahead = (run_filter(cells.replace(params=cells.params | {name: value + x})) for x in (-step, step))
        changes = ahead.scores - behind.scores
        typical = np.sqrt(np.median(np.nan_to_num(np.square(changes).sum(axis=0) / is_read.sum(axis=(0, 1)))))
        if typical <= _LARGEST_CHANGE or (step < 1e-12 * np.abs(value)).any():
            break
        step = step / 100
    (low_mean, low_variance), (high_mean, high_variance) = behind.conditional_moments, ahead.conditional_moments
    in_mean = (high_mean - low_mean) / (low_variance * high_variance) ** 0.25
    in_variance = np.log(high_variance / low_variance) / np.sqrt(2)
    standardised = np.where(is_read, [in_mean, in_variance], 0.0).reshape(-1, cells.count)
    return changes / (2 * step), standardised / (2 * step)
