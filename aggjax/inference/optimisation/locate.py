"""From a model, data and priors to the optimum, for pooled, per-cell and separate cells alike."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import sympy as sp

from ...compiling import run_meanwhile
from ...errors import ModelError, quote
from ...model.binding import check_values
from ...model.stages import find_switching
from ...propagation.negative_rates import point_to_suspects
from ..density.density import TargetDensity
from ..density.groups import strip_level
from ..density.parameters import ByGroup, Free, PerCell, Population, is_inferred, list_parts, population_shape
from ..density.problem import Problem
from .curvature import measure_curvature
from .descent import Found, descend, drop_repeats, evaluate_losses
from .differences import ensure_gradient
from .marginal import Marginal
from .objective import Joint, Objective, Points, Separate
from .optimum import FAR, WIDEST, polish, settle_holding
from .search import search

_LEAST_PRECISION = 0.25  # a level that the data say nothing of would be non-centred without end
# A logit at which the value has rounded to its bound.
_ON_BOUND = 40.0
_FIRST_CV = 0.3  # a typical spread between cells
_MOST_LEVELS = 16  # of one parameter in a wide search
_UNTYING_STEPS = 60  # evaluations for the cells to part


class Start(NamedTuple):
    objective: Objective
    points: Points  # one for each member
    rivals: Found | None  # other optima that the search came upon


def find_start(problem: Problem, target: TargetDensity, jacobian: bool, rng: np.random.Generator | None) -> Start:
    """The objective to minimise, at its finest, and a point in the basin of its best optimum. No `rng`, no search."""
    objective = (Joint if problem.pooled else Separate)(target, jacobian)
    if objective.local or target.layout.draws or _list_tied_groups(target):
        return _start_from_tied_cells(problem, Joint(target, jacobian), rng)
    found = _require_finite(search(objective, rng), objective)
    return Start(
        ensure_gradient(objective.use(problem.method.retune("fine")), found.points[:, 0]), found.points[:, 0], found
    )


def resume_at(problem: Problem, estimates: Mapping[str, Any], jacobian: bool = False) -> tuple[Objective, Points]:
    """The objective at its finest, and its points at a result's estimates."""
    target = problem.build_target().use(problem.method.retune("fine"))
    start = _to_vector(target, estimates)
    if not problem.pooled:
        return Separate(target, jacobian), start.reshape(-1, len(problem.data)).T
    joint, start = _measure_precisions(Joint(target, jacobian), start)
    if target.layout.families:
        return Marginal(joint, start), start[None, : len(joint.shared)]
    return ensure_gradient(joint, start[None]), start[None]


def _measure_precisions(joint: Joint, vector: np.ndarray) -> tuple[Joint, np.ndarray]:
    """The objective and the same point, once the data's curvature in each level of a population is measured there."""
    target = joint.target
    if not target.layout.draws:
        return joint, vector
    values = jax.device_get(target.constrain(vector))
    # A narrow population's own curvature would drown the data's.
    wide = np.asarray(target.unconstrain(_set_spreads(target, values)))
    curvature = measure_curvature(joint, wide[None])
    totals = np.diag(
        (curvature.shared + (curvature.cross.mT @ curvature.invert(WIDEST).mode_sensitivity).sum(axis=1))[0]
    )
    at = jax.device_get(target.constrain(wide))
    own = [
        totals[joint.shared.index(x.name)] - population_shape(x.family, at[x.mean], at[x.cv])[1]
        for x in target.layout.draws
    ]
    measured = Joint(target.with_precisions(np.fmax(own, _LEAST_PRECISION)), joint.jacobian, joint.tally)
    return measured, _to_vector(measured.target, values)


def _require_finite(found: Found, objective: Objective) -> Found:
    if not np.isfinite(found.losses).any():
        raise ModelError(
            f"The likelihood is -inf at every value of {quote(objective.names)} that was tried. "
            "The usual causes: a fixed rate, noise level or initial value is negative; a rate is not zero when its "
            "reactants run out; a channel without noise reads something that cannot vary; a stationary start has no "
            "stable state (for a cycle, use initial='settled'); a signal under LogNormal noise is zero, as at an empty "
            "start, where the reading is not; "
            "the solution explodes; switch times cannot be in the order of their piecewise; or a solver "
            "of your own needs more max_steps."
            + point_to_suspects(objective.target.equations, objective.target.cells.params)
        )
    return found


def _tie(value: Any, target: TargetDensity, name: str) -> Any:
    """One value for all cells."""
    if isinstance(value, Population):
        return _tie(value.mean, target, f"{name}_mean")
    if isinstance(value, ByGroup) and is_inferred(value) and name in _list_tied_groups(target):
        return next(filter(is_inferred, list_parts(value)))
    if not isinstance(value, PerCell):
        return value
    if not getattr(value.prior, "batch_shape", ()):
        return value.prior
    unknown = target.layout.unknowns[name]
    middle = float(np.mean(unknown.transform(np.full(target.cells.count, unknown.centre))))
    return Free(middle) if middle > 0 and not unknown.is_real else Free(middle, -np.inf)


def _start_from_tied_cells(problem: Problem, joint: Joint, rng: np.random.Generator | None) -> Start:
    """Search as if all cells were alike, which is a small problem, and then let them go their own ways."""
    target = joint.target
    params = {name: _tie(value, target, name) for name, value in problem.params.items()}
    if not any(map(is_inferred, params.values())):
        guesses = [check_values(target.equations, params, problem.data)]
    else:
        tied = Joint(problem._replace(params=params).build_target(), True, joint.tally)
        found = _require_finite(search(tied, rng), tied)
        centre = np.array([tied.target.layout.unknowns[name].centre for name in tied.shared])
        best = found.points[0, 0]
        # Cells that differ can drive the tied optimum to an edge, where no gradient leads back.
        points = [*found.points[0, :2], np.clip(best, centre - 2, centre + 2), centre]
        guesses = [jax.device_get(tied.target.constrain(point)) for point in points]
    if rng is not None and problem.data.setup.shards is None and _find_switch_names(target, joint.local):
        guesses += _search_each_cell(problem, joint, guesses[0], rng)
    starts = np.stack([_untie(target, guess) for guess in guesses])
    tries_wide = rng is not None and bool(target.layout.families)

    def part_widely() -> Found | None:
        return _part_cells(joint, _untie(target, guesses[0], cv=1.0)[None]) if tries_wide else None

    # Each of these descents soon has one run left, which keeps one core busy.
    with run_meanwhile(part_widely, target.cells.placement is None) as wait:
        parted = _require_finite(_part_cells(joint, starts), joint)
        wide = wait()
    best = parted.best(1).points[:, 0]
    fine, vector = _measure_precisions(joint.use(problem.method.retune("fine")), best[0])
    if not joint.local and not target.layout.draws:
        return Start(ensure_gradient(fine, best), best, parted)
    if not target.layout.families:
        return Start(fine, vector[None], None)
    start = Start(Marginal(fine, vector), vector[None, : len(joint.shared)], None)
    return start if wide is None else _try_wide_spreads(start, joint, fine, best[0], wide)


def _try_wide_spreads(start: Start, joint: Joint, fine: Joint, usual: np.ndarray, found: Found) -> Start:
    """A wide population can explain what a shared parameter otherwise does, at another optimum."""
    if not np.isfinite(found.losses).all():
        return start
    wide = found.points[0, 0]
    split = len(joint.shared)
    curvature = measure_curvature(joint, usual[None])
    is_apart = np.abs(wide - usual) > FAR * curvature.invert(WIDEST).standard_deviations()[0]
    settings = {f"{name}_{part}" for name in joint.target.layout.populations for part in ("mean", "cv")}
    if set(map(strip_level, np.array(joint.shared)[is_apart[:split]])) <= settings:  # a mean moves with its cv
        return start
    wide = _to_vector(fine.target, jax.device_get(joint.target.constrain(wide)))
    both = [polish(start.objective, start.points), polish(Marginal(fine, wide), wide[None, :split])]
    best, other = sorted(both, key=lambda each: each.losses[0])
    return Start(best.objective, best.points, Found(other.points[None], other.losses[None]))


def _to_vector(target: TargetDensity, values: Mapping[str, Any]) -> np.ndarray:
    return np.nan_to_num(np.asarray(target.unconstrain(values), float), nan=np.nan, posinf=_ON_BOUND, neginf=-_ON_BOUND)


def _find_switch_names(target: TargetDensity, names: Iterable[str]) -> list[str]:
    """Those of `names` that set the time of a switch."""
    return [name for name in names if any(time.has(sp.Symbol(name)) for time in find_switching(target.equations).times)]


def _list_tied_groups(target: TargetDensity) -> list[str]:
    """The grouped parameters whose levels a wide search would not find one by one: switch times, and any with many."""
    groupings = target.layout.groupings
    switches = _find_switch_names(target, [name.removesuffix("_mean") for name in groupings])
    return [
        name
        for name, each in groupings.items()
        if name.removesuffix("_mean") in switches or len(set(each.names) & set(target.layout.shared)) > _MOST_LEVELS
    ]


def _search_each_cell(
    problem: Problem, joint: Joint, tied: Mapping[str, Any], rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Two more guesses with each cell's own switch times, to which no gradient would lead from those of all."""
    from numpyro.distributions import LogNormal

    params = {
        name: LogNormal(np.log(np.mean(tied[name])), 1)
        if isinstance(value, Population)
        else tied[name]
        if isinstance(value, ByGroup)
        else _tie(value, joint.target, name)
        for name, value in problem.params.items()
    }
    apart = Separate(problem._replace(params=params, pooled=False).build_target(), True, joint.tally)
    found = jax.device_get(apart.target.constrain(apart.vector(search(apart, rng).points[:, 0])))
    own = dict(tied) | {name: found[name] for name in joint.local}
    return [own, own | {name: np.median(found[name]) for name in joint.shared if name in found}]


def _untie(target: TargetDensity, guess: Mapping[str, Any], cv: float = _FIRST_CV) -> np.ndarray:
    values = {name: value for name, value in guess.items() if name == strip_level(name)}
    for name in target.layout.populations:
        is_grouped = f"{name}_mean" in target.layout.groupings
        values[f"{name}_mean"] = guess[name] if is_grouped else np.mean(guess[name])
    return np.nan_to_num(np.asarray(target.unconstrain(_set_spreads(target, values, cv))), posinf=20, neginf=-20)


def _set_spreads(target: TargetDensity, values: Mapping[str, Any], cv: float = _FIRST_CV) -> dict[str, Any]:
    """With this cv for each population, or the nearest that its prior allows."""
    values = dict(values)
    for name in target.layout.spreads:
        unknown = target.layout.unknowns[name]
        values[name] = np.clip(cv, *np.sort(unknown.transform(np.asarray(unknown.quantiles)[[0, -1]])))
    return values


def _part_cells(joint: Joint, starts: Points) -> Found:
    """With each population's cv held where it starts, since it would collapse.

    The starts race. Those still in the running then go on by the curvature, which a long valley needs.
    """
    is_held = np.isin(joint.names, joint.target.layout.spreads)
    found = descend(joint, starts[None], _UNTYING_STEPS, pace=~is_held @ joint.axes, record=np.full(1, np.inf))
    found = drop_repeats(joint, found.best(1 + (not joint.local)))
    points = [settle_holding(joint, point[None], is_held[: len(joint.shared)]) for point in found.points[0]]
    return evaluate_losses(joint, np.concatenate(points))
