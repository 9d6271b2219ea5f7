"""Teaching a surrogate: true values at draws from its own last version, and true gradients where it was worst.

Where a surrogate is too low, a chain seldom goes, and a tail is lost without a sign. So most of the draws are tempered,
which takes them far beyond the posterior's tails, and a surrogate is used only once it is too low at none of them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..compiling import quick_jit
from ..data.arrays import spread_over
from ..methods.method import Method, compute_log_likelihoods
from ..methods.sensitivities import stack_value_and_gradient
from ..model.binding import Params
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..workers import run_in_parallel
from .fitting import Fitter, Lessons
from .likelihood import COOL, Surrogate, index_cells

ByBlock = Float[np.ndarray, "blocks draws"]

_HOT = 3.0
_ROUNDS = 16
_CLEAN_ROUNDS = 2  # in a row, before it is trusted
# The mean acceptance between cool draws in a clean round: what is asked for at first, and by the last round.
_GOOD = 0.88, 0.6
_HIDDEN_TAIL = 1.0  # log units by which no draw of a clean round is likelier than the surrogate says
_LEEWAY = 0.4  # and so many more for each log unit by which that draw is truly below the bulk
_FALSE_RIDGE = 4.0  # log units too high, at a draw that the surrogate puts within as many of the bulk
_MOST_EFFORT = 8  # times the first trial's draws


def _sum_by_block(surrogate: Surrogate, by_cell: Array) -> Array:
    return jax.ops.segment_sum(by_cell, surrogate.blocks, len(surrogate.leaders))


@quick_jit
def _try_out(surrogate: Surrogate, method: Method, equations: Equations, cells: Cells) -> tuple[Array, Array]:
    """By block: the true log-likelihood, and the surrogate's."""
    true = compute_log_likelihoods(method, equations, cells, True)
    predicted = surrogate.score(equations, index_cells(cells), True)
    return _sum_by_block(surrogate, true), _sum_by_block(surrogate, predicted)


@quick_jit
def _make_lesson(surrogate: Surrogate, method: Method, equations: Equations, cells: Cells) -> tuple[Array, ...]:
    def log_likelihoods(params: Params, _: None) -> Array:
        return compute_log_likelihoods(method, equations, cells.replace(params=params), True)

    terms = stack_value_and_gradient(log_likelihoods, tuple(sorted(surrogate.is_log)), True, cells.params, None)
    terms = _sum_by_block(surrogate, terms.T)
    return surrogate.gather(cells.params, surrogate.leaders), terms[:, 0], terms[:, 1:]


@np.errstate(invalid="ignore")
def _measure_errors(true: ByBlock, predicted: ByBlock, cool: int, pooled: bool) -> tuple[float, ByBlock]:
    """How often the first `cool` draws would accept one another, for the worst member.

    And by how much the surrogate is too low at each draw, as a share of what is allowed there. A false ridge counts
    too, since a draw on it may have passed the true one by.
    """
    errors = true - predicted
    by_member = errors.sum(axis=0, keepdims=True) if pooled else errors
    gaps = np.nan_to_num(np.abs(by_member[:, None, :cool] - by_member[:, :cool, None]), nan=np.inf)
    shortfalls = errors - np.median(errors[:, :cool], axis=1, keepdims=True)
    depths = np.maximum(np.median(true[:, :cool], axis=1, keepdims=True) - true, 0)
    shares = np.nan_to_num(shortfalls / (_HIDDEN_TAIL + _LEEWAY * depths), nan=-1 / _LEEWAY)
    is_on_ridge = np.isfinite(true) & (predicted > np.median(predicted[:, :cool], axis=1, keepdims=True) - _FALSE_RIDGE)
    shares = np.where(is_on_ridge & (shortfalls < -_FALSE_RIDGE), shortfalls / -_FALSE_RIDGE, shares)
    return np.exp(-gaps).mean(axis=(1, 2)).min(), shares


def _choose_lessons(shortfalls: ByBlock, count: int) -> np.ndarray:
    """The `count` draws at which the surrogate was lowest, and twice as many that are spread over the others."""
    order = np.argsort(-shortfalls.max(axis=0), kind="stable")
    return np.r_[order[:count], order[count:][spread_over(len(order) - count, 2 * count)]]


def learn_surrogate(
    blank: Surrogate,
    method: Method,
    equations: Equations,
    cells: Cells,
    draw: Callable[[Surrogate, int, int], list[Params]],
    pooled: bool,
) -> Surrogate | None:
    """None if no surrogate can be trusted. The one that is returned is the one that was tried.

    `draw` takes a surrogate, a running number and a count, and gives sets of parameters at its heat. The even calls
    are cool and the odd ones hot. The first two have the `blank` one, and must draw from the normal approximation.
    """

    def evaluate(function: Any, surrogate: Surrogate, drawn: Sequence[Params]) -> list[np.ndarray]:
        run = functools.partial(function, surrogate, method, equations)
        each = (cells.replace(params=params) for params in drawn)
        # Sharded calls use every device, and must not overtake one another.
        found = map(run, each) if cells.placement else run_in_parallel(run, each)
        return [np.stack(part, axis=1) for part in zip(*found, strict=True)]

    count = max(2 * len(blank.is_log), 8)
    fit = Fitter(blank)
    drawn = draw(blank._replace(heat=COOL), 0, count) + draw(blank._replace(heat=_HOT), 1, 2 * count)
    surrogate = fit(Lessons(*evaluate(_make_lesson, blank, drawn)))
    effort = 1
    clean = 0
    knows_bulk = False
    for number, good in enumerate(np.linspace(*_GOOD, _ROUNDS), start=1):
        if surrogate is None:
            break
        cool = effort * count
        drawn = draw(surrogate._replace(heat=COOL), 2 * number, cool)
        drawn += draw(surrogate._replace(heat=_HOT), 2 * number + 1, 3 * cool)
        true, predicted = evaluate(_try_out, surrogate, drawn)
        acceptance, shortfalls = _measure_errors(true, predicted, cool, pooled)
        clean = clean + 1 if acceptance > good and shortfalls.max() <= 1 else 0
        if clean == _CLEAN_ROUNDS:
            return surrogate
        knows_bulk |= acceptance > _GOOD[1]
        if clean:
            continue
        # Once the bulk is learnt, a shortfall shows new ground, such as a ridge's arm, and there may be more of it.
        if knows_bulk and shortfalls.max() > 1:
            effort = min(2 * effort, _MOST_EFFORT)
        chosen = [drawn[index] for index in _choose_lessons(shortfalls, min(cool, 2 * count))]
        surrogate = fit(Lessons(*evaluate(_make_lesson, blank, chosen)))
    return None
