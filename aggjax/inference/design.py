"""The standard errors that a planned experiment would give."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..data.arrays import spread_over
from ..data.data import Data, bring_to_host
from ..data.lineages import as_cells
from ..errors import DataError, ModelError, check_whole, quote, suggest, warn
from ..methods.method import Method, check_method
from ..model.binding import bind, check_data, check_value, weigh_windows
from ..model.model import Model
from ..modules import replace_fields
from ..progress import show_count
from ..randomness import Seed, as_key, make_generator
from ..tracers import refuse_tracing
from .density.groups import Grouping, expand_groups, expand_params, strip_level
from .density.layout import Layout
from .density.parameters import draw_population, is_inferred
from .density.problem import Problem
from .density.wholes import refuse_if_packed
from .estimates import choose_method
from .fit import Fit, list_estimates
from .planning.expected import Forecast, forecast, name_in_cells
from .planning.rehearsal import choose_cells, rehearse
from .posterior import Posterior
from .results.derived import Quantities

if TYPE_CHECKING:
    import pandas as pd

_SMALL_BIAS = 0.05  # of a value
_MOST_MOVES = 8


def design(
    model: Model,
    plans: Mapping[Any, Data],
    params: Mapping[str, Any],
    at: Any = None,
    derived: Mapping[str, str] | None = None,
    *,
    method: Method | None = None,
    draws: int = 16,
    seed: Seed = 0,
) -> "pd.DataFrame":
    """The standard errors to expect, with a row for each unknown or derived quantity and a column for each plan.

    - `plans`: `Data` by name. Only their schedules, labels and missing readings count, so the values may be zeros.
    - `params`: as for `fit`. What it fixes is known, and its priors add to what the plan tells.
    - `at`: the unknowns' true values, as `simulate` takes them or by the names in a summary. Or a `Fit`, or a
      `Posterior`, over `draws` of whose draws the errors are averaged. By default, each prior's median or `Free`'s
      start.
    - `derived`: expressions by name, as for `Fit.derive`.
    - `method`: that of the fit to come. By default, that of a result, or `LNA()`.

    The errors come from the expected information of exactly simulated cells. Where the method's real spread differs
    from its curvature, they are the real one. What a plan cannot identify is infinite, and a warning names it. A
    `PerCell`'s row is for a typical cell. A level that a plan lacks is NaN.
    """
    import pandas as pd

    refuse_tracing("design", model, plans, params, at)
    if not isinstance(plans, Mapping) or not plans:
        raise DataError("plans must map names to aj.Data, as in {'short': aj.Data(np.zeros((20, 48)), times, ...)}.")
    if derived is not None and not isinstance(derived, Mapping):
        raise ModelError('derived maps names to expressions, as in derived={"half_life": "log(2)/d"}.')
    method = choose_method(at, method)
    key = as_key(seed)
    points = _list_points(at, check_whole("draws", draws))
    problems = {name: _pose(model, plan, params, method) for name, plan in plans.items()}
    longest = max(len(weigh_windows(bind(x.model, x.data)[0], x.data).setup.schedule.start) for x in problems.values())
    columns = {}
    for number, (name, problem) in enumerate(problems.items()):
        show_count(number, len(problems), "plans")
        effort = max(1 / len(points), 1 / 4)
        found = [
            _foresee(problem, x, derived, effort, longest, jax.random.fold_in(key, i)) for i, x in enumerate(points)
        ]
        columns[name] = {row: float(np.mean([each[row] for each in found])) for row in found[0]}
    rows = pd.Index(dict.fromkeys(row for column in columns.values() for row in column), name="parameter")
    _warn_of_unidentified(columns)
    return pd.DataFrame(columns, index=rows)


def _warn_of_unidentified(columns: Mapping[Any, Mapping[str, float]]) -> None:
    plans_by_rows: dict[tuple[str, ...], list[Any]] = {}
    for plan, column in columns.items():
        if rows := tuple(row for row, error in column.items() if error == np.inf):
            plans_by_rows.setdefault(rows, []).append(plan)
    for rows, plans in plans_by_rows.items():
        warn(
            f"The plan(s) {quote(plans, 4)} cannot identify {quote(rows, 20)}, however many such cells are read. Fix "
            "one of those, give it a prior, or add a channel or a perturbation.",
            "unidentifiable",
        )


def _list_points(at: Any, draws: int) -> list[Mapping[str, Any] | None]:
    if isinstance(at, Fit):
        return [list_estimates(at)]
    if isinstance(at, Posterior):
        flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in at.draws.items()}
        fixed = {name: value for name, value in at.problem.params.items() if isinstance(value, int | float)}
        return [fixed | {name: x[i] for name, x in flat.items()} for i in spread_over(at.stats["lp"].size, draws)]
    if not isinstance(at, Mapping | None):
        raise ModelError(f"at must map the unknowns' names to values, or be a result, not a {type(at).__name__}.")
    return [at]


def _pose(model: Model, plan: Any, params: Mapping[str, Any], method: Method) -> Problem:
    plan = as_cells(bring_to_host(check_data(plan)))
    if plan.constraints:
        raise DataError("Cells cannot be simulated under constraints, so a plan can have none.")
    if getattr(method, "is_random", False):
        raise ModelError(f"{type(method).__name__}'s likelihood is too noisy for this. Use aj.Hybrid(...) or aj.LNA().")
    blank = replace_fields(plan, values=np.where(np.isnan(plan.values), np.nan, 1.0))
    problem = Problem.of(model, blank, params, method, True, 0)
    refuse_if_packed(problem.wholes)
    check_method(method, bind(problem.model, problem.data)[0])
    return problem


def _read_point(problem: Problem, layout: Layout, at: Mapping[str, Any] | None) -> dict[str, Any]:
    """A number for each shared unknown, and those of each `PerCell`. A population's draws need none."""
    drawn = {draw.name for draw in layout.draws} | dict(layout.families).keys()
    names = [name for name in layout.inferred if name not in drawn]
    if at is None:
        unknowns = layout.unknowns
        centres = {name: np.full(layout.cells if name in layout.local else (), unknowns[name].centre) for name in names}
        return {name: np.asarray(unknowns[name].transform(centre)) for name, centre in centres.items()}
    given = expand_groups(problem.wholes.scatter(at), problem.data).given
    values = {}
    for name in names:
        value = given.get(name, given.get(strip_level(name)))
        if name in layout.local and hasattr(value, "cv"):  # its mean will do
            value = given[f"{name}_mean"]
        if (
            value is None
            or is_inferred(value)
            or isinstance(value, Grouping)
            or (name in layout.shared and np.ndim(value))
        ):
            raise ModelError(
                f"at needs one number for {name!r}.{suggest(name, set(given) - {name})} Groups take an "
                "aj.ByGroup({level: value}, by=), and a population an aj.Population(mean, cv)."
            )
        entries = list(value.values()) if isinstance(value, Mapping) else np.ravel(value)
        values[name] = np.asarray(check_value(name, entries, len(entries))).reshape(-1 if name in layout.local else ())
    return values


def _foresee(
    problem: Problem, at: Mapping[str, Any] | None, derived: Any, effort: float, longest: int, key: PRNGKeyArray
) -> dict[str, float]:
    """Each row's error, at one point."""
    data = problem.data
    equations = bind(problem.model, data)[0]
    expanded = expand_params(equations, problem.params, data)
    layout = Layout(equations, expanded, len(data))
    if not layout.inferred:
        raise ModelError("Every parameter is fixed. Give at least one a NumPyro prior or an aj.Free(start).")
    quantities = Quantities(problem, derived) if derived else None
    known = {name: x for name, x in expanded.given.items() if not is_inferred(x) and not isinstance(x, Grouping)}
    values = {name: np.asarray(check_value(name, x, len(data))) for name, x in known.items()}
    values |= _read_point(problem, layout, at)
    levels = [np.zeros(len(data), int), *(grouping.index for grouping in layout.groupings.values())]
    kinds = np.unique(np.transpose(levels), axis=0, return_inverse=True)[1].ravel()
    sources = choose_cells(problem, kinds, effort)
    rng = make_generator(key)
    own_values = {name: _give_values(problem, layout, values, name, sources, rng) for name in problem.params}
    own_values |= {
        x: values[x][sources] if values[x].ndim else values[x]
        for x in equations.parameters
        if x in values.keys() - own_values.keys()
    }
    stems = [stem for stem in own_values if stem in layout.stems or stem in layout.populations]
    assumed: dict[str, Any] = {}
    for remaining in reversed(range(_MOST_MOVES + 1)):
        rehearsal = rehearse(problem, sources, own_values, assumed, stems, longest, key)
        found = forecast(layout, stems, values, sources, kinds, rehearsal, own_values)
        is_biased = found.is_biased or assumed  # once it is sure, it is followed to the end
        if not (remaining and is_biased and (moved := _follow_bias(layout, values, found))):
            break
        values |= moved
        assumed = {stem: _give_values(problem, layout, values, stem, sources, rng) for stem in stems}
    axes = zip(layout.shared, np.eye(len(layout.shared)), strict=True)
    errors = {name: found.measure_error(axis) for name, axis in axes if name in values} | found.own_errors
    return errors | (_propagate(quantities, layout, values, found) if quantities else {})


def _follow_bias(layout: Layout, values: Mapping[str, Any], found: Forecast) -> dict[str, Any]:
    """A biased method's estimates scatter about where it lands, and by as much as they would there (White 1982)."""
    if layout.local or layout.draws:
        return {}
    moved = {}
    shares = []
    for name, bias in zip(layout.shared, found.bias, strict=True):
        transform = layout.unknowns[name].transform
        position = transform.inv(values[name])
        step = bias / jax.grad(transform)(position)
        is_bounded = not np.allclose(transform(position + 1), values[name] + 1)
        moved[name] = np.asarray(transform(position + (np.clip(step, -1, 1) if is_bounded else step)))
        shares.append(abs(bias) > _SMALL_BIAS * abs(values[name]))
    return moved if any(shares) else {}


def _give_values(
    problem: Problem,
    layout: Layout,
    values: Mapping[str, Any],
    stem: str,
    sources: np.ndarray,
    rng: np.random.Generator,
) -> Any:
    """For each simulated cell, or one for all. Each draws afresh from a population, so dishes are averaged over too."""
    if stem in layout.populations:
        mean, cv = (
            np.array([values[x] for x in name_in_cells(layout, stem + part, sources)]) for part in ("_mean", "_cv")
        )
        if not (np.minimum(mean, cv) > 0).all():
            raise ModelError(f"at needs a positive mean and cv for the population of {stem!r}.")
        return draw_population(problem.params[stem].family, mean, cv, rng, len(sources))
    if stem in layout.groupings:
        return np.array([values[name] for name in name_in_cells(layout, stem, sources)])
    return np.resize(values[stem], layout.cells)[sources] if np.ndim(values[stem]) else values[stem]


def _propagate(quantities: Quantities, layout: Layout, values: Mapping[str, Any], found: Forecast) -> dict[str, float]:
    """By the delta method."""
    errors = {}
    for name, rows in quantities.rows.items():
        used = {source.name for row in rows for source in row.sources.values()}
        if own := [x for x in used if x in layout.local or (x in layout.shared and x not in values)]:
            raise ModelError(
                f"The derived {name!r} uses {own[0]!r}, which each cell or dish has for itself. For a plan, use what "
                "they share, such as a population's mean."
            )
        derivatives = quantities.differentiate(name, quantities.gather(name, values))
        for place, row in enumerate(rows):
            terms = (derivatives[key][place] * (np.array(layout.shared) == x.name) for key, x in row.sources.items())
            errors[row.title] = found.measure_error(sum(terms, np.zeros(len(layout.shared))))
    return errors
