"""Profile likelihoods (Venzon and Moolgavkar 1988): at a few distances for the checks, and whole for users."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...data.names import locate_cells
from ...errors import ModelError, quote, suggest, warn
from ..density.parameters import ByGroup
from ..density.problem import Problem
from ..optimisation.locate import resume_at
from ..optimisation.objective import MOST_ROUNDS
from ..optimisation.optimum import Optimum, minimise_pinned, polish
from ..optimisation.scales import ONE_SIGMA, RUNGS, measure_plateaus

# A profile that has not fallen far enough within this factor, or this many spans, is taken to be open on that side.
_FARTHEST = 1e4
_MOST_POINTS = 60
# An end is sought until the root of twice its rise is this close, so that it does not depend on the steps taken.
_END_TOLERANCE = 2e-3


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """How well the data fit with `name` held at each of `values`, and all else fitted again.

    `values` and `log_likelihood` are `(points,)`. The latter is relative to the optimum, and includes any priors.
    `interval` holds the values that a likelihood ratio test at `level` does not reject.
    An end is the parameter's bound, such as 0 or inf, if the data set none.
    """

    name: str
    level: float
    interval: tuple[float, float]
    values: Float[np.ndarray, " points"] = dataclasses.field(repr=False)
    log_likelihood: Float[np.ndarray, " points"] = dataclasses.field(repr=False)


class _Stop(NamedTuple):
    distance: float
    rise: float
    root: float
    points: Float[np.ndarray, "1 size"]


def measure_profile(
    optimum: Optimum,
    tried: Bool[np.ndarray, "batch size"],
    distances: Float[np.ndarray, "*sides batch size"],
    others: Literal["held", "following", "refitted"],
    is_brief: bool = False,
) -> Float[np.ndarray, "2 batch size"]:
    """How far the loss rises with each coordinate that is `tried` moved down, and up. NaN where it is not.

    The `others` stay, follow as the normal approximation says, or are fitted again. If that `is_brief`, only a rise
    far below the curvature's is sure to show.
    """
    objective = optimum.objective
    shifts = np.array([-1, 1])[:, None, None] * np.where(tried, distances, np.nan)
    _, members, coordinates = chosen = np.nonzero(np.isfinite(shifts))
    rises = np.full(shifts.shape, np.nan)
    if not members.size:
        return rises
    offsets = (np.arange(tried.shape[1]) == coordinates[:, None]).astype(float)
    if others == "refitted":
        values = optimum.points[members, coordinates] + shifts[chosen]
        losses = minimise_pinned(optimum, members, coordinates, values, budget=15 if is_brief else 40)[1]
    else:
        if others == "following":
            offsets = optimum.root.times(optimum.root.transpose_times(offsets, members), members)
        offsets *= (shifts[chosen] / offsets[np.arange(len(members)), coordinates])[:, None]
        # Along a flat direction, a ridge would reach logarithms that no solver copes with.
        reach = np.abs(offsets * ~(objective.is_real @ objective.axes)).max(axis=1, keepdims=True)
        trials = optimum.points[members] + offsets / np.maximum(reach, 1)
        losses = objective.skip_gradient().evaluate(trials, members)[0]
    rises[chosen] = losses - optimum.losses[members]
    return rises


def compute_profile(problem: Problem, estimates: Mapping[str, Any], name: str, level: float, cell: Any) -> Profile:
    from scipy.special import ndtri

    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, not {level!r}.")
    if not problem.pooled:
        return compute_profile(*_isolate_cell(problem, estimates, cell), name, level, None)
    target = problem.build_target()
    coordinate = _find_coordinate(problem, target, name, cell)
    unknown = target.layout.unknowns[name]
    optimum = polish(*resume_at(problem, estimates))
    critical = ndtri((1 + level) / 2)
    span = (optimum.spans)[0, coordinate]
    limits = np.full(2, _FARTHEST * span) if unknown.is_real else _find_limits(optimum, coordinate)
    step = min(0.5 * span, 0.4 * optimum.root.standard_deviations()[0, coordinate])
    sides = [
        _walk(optimum, coordinate, way * step, limit, critical) for way, limit in zip((-1, 1), limits, strict=True)
    ]
    positions, rises = np.concatenate([sides[0][0][:, :0:-1], sides[1][0]], axis=1)
    if rises.min() < -0.05:
        warn(f"The profile of {name!r} found a fit {-rises.min():.2g} log units better. Fit again with another seed.")
    # A per-cell prior may have its own bounds in each cell.
    own = (coordinate - len(target.layout.shared)) % len(problem.data)
    spots = np.tile(np.r_[sides[0][1], sides[1][1], positions][:, None], len(problem.data))
    natural = np.asarray(jax.vmap(unknown.transform)(spots))[:, own]
    ends = sorted(natural[:2].tolist())
    values = natural[2:]
    order = np.argsort(values)
    return Profile(name, level, (ends[0], ends[1]), values[order], -rises[order])


def _isolate_cell(problem: Problem, estimates: Mapping[str, Any], cell: Any) -> tuple[Problem, dict[str, Any]]:
    if cell is None:
        raise ModelError("The cells were fitted separately, so say which one to profile with cell=.")
    place = int(locate_cells(problem.data.cells, cell)[0])

    def own(value: Any) -> Any:
        if isinstance(value, ByGroup):
            return value
        is_by_cell = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        return np.asarray(value)[place] if is_by_cell else getattr(value, "prior", value)

    params, estimates = ({name: own(value) for name, value in each.items()} for each in (problem.params, estimates))
    return problem._replace(data=problem.data[place], params=params, pooled=True), estimates


def _find_coordinate(problem: Problem, target: Any, name: str, cell: Any) -> int:
    if any(draw.name == name for draw in target.layout.draws):
        raise ModelError(
            f"{name!r} is drawn from a Population, and is integrated out. For its interval, use aj.sample."
        )
    if name in target.layout.shared:
        return target.layout.shared.index(name)
    if name not in target.layout.local:
        inferred = target.layout.inferred
        raise ModelError(f"{name!r} was not inferred.{suggest(name, inferred)} Choose from {quote(inferred, 30)}.")
    if target.layout.families:
        raise ModelError(
            f"With a Population, only shared parameters can be profiled: {quote(target.layout.shared, 30)}."
        )
    if cell is None:
        raise ModelError(f"{name!r} has a value in each cell, so say which one to profile with cell=.")
    first = len(target.layout.shared) + target.layout.local.index(name) * len(problem.data)
    return first + int(locate_cells(problem.data.cells, cell)[0])


def _find_limits(optimum: Optimum, coordinate: int) -> Float[np.ndarray, " 2"]:
    """How far down and up to follow a logarithm or logit. The way back from a bound does not count."""
    rises = measure_plateaus(optimum.objective, optimum.points, np.zeros(1, int), np.array([coordinate]))[..., 0]
    is_way_back = (rises > ONE_SIGMA) & (rises.min(axis=1, keepdims=True) <= ONE_SIGMA)
    return np.log(_FARTHEST) + (optimum.root.standard_deviations()[0, coordinate] > 1) * RUNGS @ is_way_back


def _walk(
    optimum: Optimum, coordinate: int, first_step: float, farthest: float, critical: float
) -> tuple[np.ndarray, float]:
    """Positions and rises outwards from the optimum, and the position at which the rise is critical."""
    origin = optimum.points[0, coordinate]
    direction = np.sign(first_step)
    step = abs(first_step)
    # The root of twice the rise is linear for a Gaussian, so it is what steps are sized by.
    path = [_Stop(0.0, 0.0, 0.0, optimum.points)]

    def visit(distance: float, near: _Stop) -> _Stop:
        value = np.array([origin + direction * distance])
        points, losses = minimise_pinned(
            optimum, np.zeros(1, int), np.array([coordinate]), value, near.points, budget=100
        )
        rise = losses[0] - optimum.losses[0]
        return _Stop(distance, rise, np.sqrt(2 * np.clip(rise, 0, 1e30)), points)

    while len(path) < _MOST_POINTS and path[-1].distance < farthest and not path[-1].root > critical + 0.4:
        stop = visit(path[-1].distance + step, path[-1])
        gain = stop.root - path[-1].root
        if gain > 1 and step > 1e-4 * stop.distance + 1e-9 * abs(first_step):
            step /= 3
            continue
        step *= np.clip(0.4 / max(gain, 1e-9), 0.5, 2.5)
        path.append(stop)
    reach = np.inf
    if past := next((index for index, stop in enumerate(path) if stop.root >= critical), 0):
        inner, outer = path[past - 1 : past + 1]
        for _ in range(MOST_ROUNDS):
            reach = np.interp(critical, [inner.root, outer.root], [inner.distance, outer.distance])
            stop = visit(reach, inner)
            if abs(stop.root - critical) < _END_TOLERANCE:
                break
            inner, outer = (stop, outer) if stop.root < critical else (inner, stop)
    return np.array([(origin + direction * stop.distance, stop.rise) for stop in path]).T, origin + direction * reach
