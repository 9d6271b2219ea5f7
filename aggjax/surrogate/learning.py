"""Teaching a surrogate: true gradients at draws from its own last version, until it predicts them.

Where a surrogate is too low, a chain seldom goes, and a tail is lost without a sign. So most of the draws are tempered,
which takes them far beyond the posterior's tails, and a surrogate is used only once it is too low at none of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..compiling import quick_jit
from ..methods.method import Method, compute_log_likelihoods
from ..methods.sensitivities import stack_value_and_gradient
from ..model.binding import Params
from ..model.equations import Equations
from ..propagation.driver import Cells
from ..workers import run_in_parallel
from .likelihood import COOL, Surrogate, index_cells
from .process import Process, fit_process, whiten

_HOT = 3.0
_ROUNDS = 12
_CLEAN_ROUNDS = 2  # in a row, before it is trusted
_GOOD = 0.7  # the mean acceptance between cool draws, in a clean round
_HIDDEN_TAIL = 1.0  # log units by which no draw of a clean round is likelier than the surrogate says
_SETBACK = 4.0  # times the least such shortfall so far
_DEEPEST = 2.5  # log units for each argument, and four more. Points that are farther down would bend the process.
_LENGTHS = (1.5, 4.0, 10.0, 25.0)  # in standard deviations of the points
_NUGGETS = (1e-10, 1e-7, 1e-4)  # more than the least is for a likelihood with kinks
_WIDE = 0.15  # a logarithm with a smaller sd is as good as linear
_JUDGED_BLOCKS = 4


class Lessons(NamedTuple):
    """True evaluations, by block."""

    values: Float[np.ndarray, "blocks points names"]  # of the parameters, on their natural scale
    log_likelihoods: Float[np.ndarray, "blocks points"]
    gradients: Float[np.ndarray, "blocks points names"]


class Shape(NamedTuple):
    """What is chosen for all blocks alike."""

    is_log: tuple[bool, ...]
    length: float = _LENGTHS[2]
    nugget: float = _NUGGETS[0]


@quick_jit
def _evaluate(surrogate: Surrogate, method: Method, equations: Equations, cells: Cells) -> tuple[Array, Array, Array]:
    """By block: the parameters, the true log-likelihood with its gradient, and the surrogate's."""

    def log_likelihoods(params: Params, _: None) -> Array:
        return compute_log_likelihoods(method, equations, cells.replace(params=params), True)

    terms = stack_value_and_gradient(log_likelihoods, tuple(sorted(surrogate.is_log)), True, cells.params, None)
    predicted = surrogate.score(equations, index_cells(cells), True)
    totals = (jax.ops.segment_sum(x, surrogate.blocks, len(surrogate.leaders)) for x in (terms.T, predicted))
    return surrogate.gather(cells.params, surrogate.leaders), *totals  # type: ignore[return-value]


def _spread_out(points: Float[np.ndarray, "points size"], count: int) -> list[int]:
    """Farthest-point sampling (Gonzalez 1985), from the first."""
    z = (points - points.mean(axis=0)) @ whiten(points)[0].T
    chosen = [0]
    distances = np.full(len(z), np.inf)
    while len(chosen) < min(count, len(z)):
        distances = np.minimum(distances, np.linalg.norm(z - z[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return chosen


def _fit_block(lessons: Lessons, block: int, shape: Shape, capacity: int) -> tuple[Process, float] | None:
    """The process, and its typical error at a point that is left out. None if it cannot be had."""
    values, log_likelihoods, gradients = (each[block] for each in lessons)
    size = values.shape[1]
    if np.isfinite(log_likelihoods).sum() < size + 3:
        return None
    depths = (np.sort(log_likelihoods)[-size] - log_likelihoods) / (_DEEPEST * (size + 4))
    kept = np.argsort(depths)[: max((depths < 1).sum(), size + 3)]
    points = np.where(shape.is_log, np.log(np.where(shape.is_log, values, 1.0)), values)
    gradients = gradients * np.where(shape.is_log, values, 1.0)
    try:
        kept = kept[_spread_out(points[kept], capacity)]
        process, errors = fit_process(points[kept], log_likelihoods[kept], gradients[kept], *shape[1:], capacity)
    except np.linalg.LinAlgError:
        return None
    return process, float(np.log1p(np.abs(errors)).mean())


def _choose_shape(lessons: Lessons, shape: Shape, is_positive: np.ndarray, capacity: int) -> Shape:
    """One sweep over its settings, by the errors at points that are left out.

    A logarithm straightens a product's ridge. But where a value may well be near zero, the likelihood is a plateau in
    its logarithm, and a simple curve in the value itself.
    """
    judged = np.unique(np.linspace(0, len(lessons.values) - 1, _JUDGED_BLOCKS).astype(int))
    losses: dict[Shape, float] = {}

    def measure(shape: Shape) -> float:
        if shape not in losses:
            fits = [_fit_block(lessons, block, shape, capacity) for block in judged]
            losses[shape] = sum(fit[1] if fit else 1e30 for fit in fits)
        return losses[shape]

    def list_neighbours(options: tuple[float, ...], current: float) -> tuple[float, ...]:
        return options[max(options.index(current) - 1, 0) : options.index(current) + 2]

    widths = np.log(np.where(is_positive, lessons.values[judged], 1.0)).std(axis=1).max(axis=0)
    for place in np.flatnonzero(widths > _WIDE):
        flipped = tuple(flag != bool(index == place) for index, flag in enumerate(shape.is_log))
        shape = min(shape, shape._replace(is_log=flipped), key=measure)
    shape = min((shape._replace(length=each) for each in list_neighbours(_LENGTHS, shape.length)), key=measure)
    return min((shape._replace(nugget=each) for each in list_neighbours(_NUGGETS, shape.nugget)), key=measure)


@np.errstate(invalid="ignore")
def _measure_errors(errors: Float[np.ndarray, "members points"], cool: int) -> tuple[float, float]:
    """How often the first `cool` draws would accept one another, and the most that the surrogate is too low at any.

    Both are for the worst member.
    """
    gaps = np.nan_to_num(np.abs(errors[:, None, :cool] - errors[:, :cool, None]), nan=np.inf)
    shortfalls = errors - np.median(errors[:, :cool], axis=1, keepdims=True)
    return np.exp(-gaps).mean(axis=(1, 2)).min(), np.nan_to_num(shortfalls).max()


def learn_surrogate(
    blank: Surrogate,
    method: Method,
    equations: Equations,
    cells: Cells,
    draw: Callable[[Surrogate, int, int], list[Params]],
    pooled: bool,
) -> Surrogate | None:
    """None if no surrogate can be trusted. The one that is returned is the one that was tried.

    `draw` takes a surrogate, a running number and a count, and gives sets of parameters at its heat. The first two
    calls have the `blank` one, and must draw from the normal approximation.
    """
    names = sorted(blank.is_log)
    is_positive = np.array([blank.is_log[name] for name in names])
    capacity = blank.processes.points.shape[1]
    count = max(2 * len(names), 8)
    surrogate = blank
    shape = Shape(tuple(is_positive.tolist()))
    rounds: list[Lessons] = []
    least_shortfall = np.inf
    clean = 0

    def evaluate(params: Params) -> tuple[Array, Array, Array]:
        return _evaluate(surrogate, method, equations, cells.replace(params=params))

    for number in range(_ROUNDS):
        drawn = draw(surrogate._replace(heat=COOL), 2 * number, count)
        drawn += draw(surrogate._replace(heat=_HOT), 2 * number + 1, 3 * count if number else 2 * count)
        # Sharded calls use every device, and must not overtake one another.
        found = map(evaluate, drawn) if cells.placement else run_in_parallel(evaluate, drawn)
        values, terms, predicted = (np.stack(each, axis=1) for each in zip(*found, strict=True))
        errors = terms[..., 0] - predicted
        acceptance, shortfall = _measure_errors(errors.sum(axis=0, keepdims=True) if pooled else errors, count)
        # Once the bulk is learnt, a setback shows new ground, such as a ridge's arm, and there may be more of it.
        if shortfall > _SETBACK * max(least_shortfall, _HIDDEN_TAIL):
            return None
        knows_bulk = number > 0 and acceptance > _GOOD
        least_shortfall = min(least_shortfall, shortfall if knows_bulk else np.inf)
        is_clean = knows_bulk and shortfall <= _HIDDEN_TAIL
        clean = clean + 1 if is_clean else 0
        if clean == _CLEAN_ROUNDS:
            return surrogate
        rounds.append(Lessons(values, terms[..., 0], terms[..., 1:]))
        if is_clean:
            continue
        lessons = Lessons(*(np.concatenate(each, axis=1) for each in zip(*rounds, strict=True)))
        shape = _choose_shape(lessons, shape, is_positive, capacity)
        fits = [_fit_block(lessons, block, shape, capacity) for block in range(len(values))]
        if not all(fits):
            return None
        processes = jax.tree.map(lambda *each: np.stack(each), *(fit[0] for fit in fits if fit))
        is_log = dict(zip(names, map(np.array, shape.is_log), strict=True))
        surrogate = blank._replace(is_log=is_log, processes=processes)
    return None
