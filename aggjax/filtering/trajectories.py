"""Hidden species over time."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..data.arrays import as_floats, collapse
from ..data.data import Data, blank_unstamped, gather_timeline, has_own_windows, spread_exposure
from ..data.events import Event, cells_named_in
from ..data.inputs import Input, cells_named_by
from ..data.lineages import as_units, collect_readings, find_lanes
from ..data.names import adopt_names, match_rows, names_of
from ..data.schedule import Schedule, arrange_series, pick_segments
from ..errors import DataError, ModelError, check_whole, quote, suggest
from ..findings.record import raise_warnings
from ..inference.estimates import choose_method, list_parameter_sets
from ..methods.method import Method, Paths, Request, check_method, judge_concerns
from ..model.binding import bind, channel_order, check_events, check_inputs, check_values, unwrap, weigh_windows
from ..model.equations import Equations
from ..model.model import Model
from ..model.rounding import NEGLIGIBLE_AMOUNT
from ..propagation.driver import Cells
from ..propagation.negative_rates import describe_negative_rates, point_to_suspects
from ..randomness import Seed, as_key, branch
from ..workers import run_in_parallel

if TYPE_CHECKING:
    import pandas as pd

ByReading = Float[np.ndarray, "cells readings channels"]
_LOOKS = np.arange(1, 64)[None] / 64  # as shares of the span


class Course(NamedTuple):
    """One species' `mean` and `sd`, each `(cells, times)`."""

    mean: Float[np.ndarray, "cells times"]
    sd: Float[np.ndarray, "cells times"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The mean and covariance of the species over time.

    - `times`: `(times,)`, or `(cells, times)` where the cells' times differ. `species` and `cells`
      are names.
    - `mean` and `sd`: `(cells, times, species)`, in molecules for a network. `cov`:
      `(cells, times, species, species)`. Indexing by a species' name, as in `result["P"].mean`,
      gives its `mean` and `sd` alone, `(cells, times)`.
    - `predicted` and `predicted_sd`: each reading as predicted from the earlier ones, noise
      included. `residuals`: its error in those standard deviations. All three are shaped like
      `data.values`, and are None for `moments`.
    - `outlier`: shaped like those too, each reading's probability of being one of the `Outliers` of its noise, given
      the readings that the result is given. Predictions and residuals are for a reading that is none.
    - `log_likelihood`: of each cell. `diagnostics`: the method's own, by name and cell.
    - `marginals[species]`: on the lattice of `FSP` or `Hybrid`, the probability of each count from
      0, `(cells, times, counts)`.
    - `paths`: those sampled by `smooth(paths=...)`, `(paths, cells, times, species)`.
    """

    times: Float[np.ndarray, "*cells times"]
    species: tuple[str, ...]
    cells: tuple[str, ...]
    mean: Float[np.ndarray, "cells times species"]
    cov: Float[np.ndarray, "cells times species species"]
    predicted: ByReading | None = None
    predicted_sd: ByReading | None = None
    residuals: ByReading | None = None
    log_likelihood: Float[np.ndarray, " cells"] | None = None
    diagnostics: dict[str, Float[np.ndarray, " cells"]] = dataclasses.field(default_factory=dict)
    marginals: dict[str, Float[np.ndarray, "cells times counts"]] | None = None
    paths: Float[np.ndarray, "paths cells times species"] | None = None
    _source: tuple[Equations, Data, dict[str, Any]] | None = None  # with each parameter's values, by draw
    outlier: ByReading | None = None

    @property
    def sd(self) -> Float[np.ndarray, "cells times species"]:
        """The square root of `cov`'s diagonal, `(cells, times, species)`."""
        return np.sqrt(np.maximum(np.diagonal(self.cov, axis1=2, axis2=3), 0))

    def __getitem__(self, species: str) -> "Course":
        if not isinstance(species, str) or species not in self.species:
            raise ModelError(
                f"There is no species {species!r}.{suggest(species, self.species)} Choose from "
                f"{quote(self.species, 20)}; for one cell, index the result's mean or sd."
            )
        index = self.species.index(species)
        return Course(self.mean[..., index], self.sd[..., index])

    def autocorrelation(self, lags: int = 10) -> "pd.DataFrame":
        """Of the residuals, over all cells, by channel and by lag in readings.

        If the model is right it is zero at every lag, give or take the `standard_error`.
        """
        import pandas as pd

        if self.residuals is None or self._source is None:
            raise DataError("These trajectories saw no data, so they have no residuals. Use aj.filter or aj.smooth.")
        equations, data, _ = self._source
        rows = {}
        kept = np.where(np.asarray(self.outlier, float) > 0.5, np.nan, self.residuals)
        for place, name in enumerate(data.channels or equations.channels):
            is_own = ~np.isnan(spread_exposure(data)[..., place])  # lags are in the channel's own stamps
            order = np.argsort(~is_own if has_own_windows(data) else 0 * is_own, axis=1, kind="stable")
            residuals = np.take_along_axis(kept[..., place], order, axis=1)
            for lag in range(1, check_whole("lags", lags) + 1):
                earlier = residuals[:, :-lag]
                later = residuals[:, lag:]
                paired = np.isfinite(earlier) & np.isfinite(later)
                earlier = earlier[paired]
                later = later[paired]
                size = np.sqrt((earlier @ earlier) * (later @ later))
                rows[name, lag] = (earlier @ later / size, paired.sum() ** -0.5) if size else (np.nan, np.nan)
        index = pd.MultiIndex.from_tuples(list(rows), names=["channel", "lag"])
        return pd.DataFrame(list(rows.values()), index, ["autocorrelation", "standard_error"])

    def __repr__(self) -> str:
        return f"Trajectories of {quote(self.species)} in {len(self.cells)} cell(s) at {self.mean.shape[1]} time(s)"


def filter(
    model: Model,
    data: Data,
    params: Any,
    *,
    at: ArrayLike | None = None,
    method: Method | None = None,
    draws: int = 100,
) -> Trajectories:
    """The species at each time in `at`, given the readings up to and including that time.

    `at` is `(times,)` or `(cells, times)`, and may lie inside a window, in a gap or past the last
    reading. By default it is the readings' times. If `params` is a `Posterior`, the result is the
    mixture over `draws` of its draws.

    A `Fit` or a `Posterior` gives each cell its own values by the cell's name, and its `method` is
    the default. Otherwise the default is `LNA()`.

    In a lineage, a cell is NaN outside her life. The readings that come before hers are her ancestors', and those of
    any branch that the filter took first, whatever their times.
    """
    return _condition_on_data(model, data, params, at, method, draws, Request(smooth=False), 0)


def smooth(
    model: Model,
    data: Data,
    params: Any,
    *,
    at: ArrayLike | None = None,
    method: Method | None = None,
    draws: int = 100,
    paths: int = 0,
    seed: Seed = 0,
) -> Trajectories:
    """The species at each time in `at`, given all the readings. The arguments are those of `filter`.

    With `FSP` or `Particle`, it also samples `paths` paths of each cell from the posterior.
    """
    return _condition_on_data(
        model, data, params, at, method, draws, Request(True, check_whole("paths", paths, least=0)), seed
    )


def moments(
    model: Model,
    params: Any,
    times: ArrayLike,
    *,
    start: float = 0,
    inputs: Mapping[str, Input] | None = None,
    method: Method | None = None,
    draws: int = 100,
    labels: Mapping[str, Any] | None = None,
    events: Mapping[str, Event] | None = None,
) -> Trajectories:
    """The species of one cell at `times`, which is `(times,)`, before any data. The initial state holds at `start`.

    `labels`, such as `{"drug": "control"}`, say which group the cell is in. `events` are as for `Data`.
    """
    equations = unwrap(model)
    fitted = as_units(getattr(params, "data", None))
    offers = [*map(names_of, params.values())] if isinstance(params, Mapping) else [getattr(fitted, "cells", None)]
    cells = adopt_names(1, [*offers, *cells_named_by(inputs), *cells_named_in(events)], ("any cell",))
    nothing = Data([np.nan], start, start=start, inputs=inputs, cells=cells, labels=labels, events=events)
    check_events(equations, nothing)
    check_inputs(equations, nothing.inputs)
    values = np.full((1, 1, len(equations.channels)), np.nan)
    return _find_trajectories(
        equations, nothing, values, params, _check_times(times, nothing, "times"), method, draws, Request(False), 0
    )[0]


def _check_times(at: Any, data: Data, what: str) -> Float[np.ndarray, "rows times"]:
    at = np.atleast_2d(as_floats(match_rows(at, data.cells, what), what))
    if at.ndim != 2 or len(at) not in (1, len(data)) or not at.size or np.isinf(at).any():
        raise DataError(
            f"{what} must be finite times, as (times,) or ({len(data)} cells, times). Its shape is {at.shape}."
        )
    start = data.setup.windows.start.min()
    if (at < start - 1e-9 * np.nanmax(np.abs(at), initial=abs(start))).any():
        raise DataError(
            f"{what} begins at {np.nanmin(at):g}, before the start at {start:g}, when nothing is known yet."
        )
    return collapse(at)


def _condition_on_data(
    model: Model, data: Data, params: Any, at: Any, method: Method | None, draws: int, request: Request, seed: Seed
) -> Trajectories:
    equations, values = bind(model, data)
    at = data.setup.windows.times if at is None else _check_times(at, data, "at")
    result, paths, schedule = _find_trajectories(equations, data, values, params, at, method, draws, request, seed)
    order = channel_order(equations, data)
    if not equations.channels:
        return result

    def by_reading(by_segment: Any) -> ByReading:
        return blank_unstamped(data, collect_readings(data, by_segment, schedule)[..., order])

    predicted = by_reading(paths.predicted)
    variance = by_reading(paths.predicted_variance)
    outlier = 0 * data.values + (0.0 if paths.outlier is None else by_reading(paths.outlier))
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.where((variance < 0) & (variance > -NEGLIGIBLE_AMOUNT), 0.0, variance))
        residuals = (data.values - predicted) / sd
        return dataclasses.replace(result, predicted=predicted, predicted_sd=sd, residuals=residuals, outlier=outlier)


def _find_trajectories(
    equations: Equations,
    data: Data,
    values: Any,
    params: Any,
    at: np.ndarray,
    method: Method | None,
    draws: int,
    request: Request,
    seed: Seed,
) -> tuple[Trajectories, Paths, Schedule]:
    method = choose_method(params, method)
    check_method(method, equations)
    if request.paths and not method.is_exact:
        raise ModelError(
            f"{type(method).__name__} gives moments, not paths. Use method=aj.FSP(...) or aj.Particle(...)."
        )
    units = as_units(data)
    lanes = find_lanes(data)
    sets = list_parameter_sets(params, check_whole("draws", draws), units)
    sets = [check_values(equations, each, units) for each in sets]
    start = data.setup.windows.start[:, None]
    slack = 1e-9 * np.nanmax(np.abs(at), initial=np.abs(start).max())
    reached = np.where(at < start - slack, np.nan, np.maximum(at, start))
    is_noisy = method.is_random or not np.isnan(values).all()
    if not is_noisy and equations.kinetics.is_network and any(x.is_regulated for x in equations.network.judge_rates()):
        # Its rate may dip below zero between the times that were asked for.
        span = np.nanmax(reached - start, axis=1, keepdims=True, initial=0)
        reached = np.concatenate([reached, start + span * _LOOKS], axis=1)
    schedule, requested = gather_timeline(weigh_windows(equations, data)).plan_segments(reached)
    requested = requested[: at.shape[1]]
    series = arrange_series(values, schedule)
    pattern = method.survey(schedule)
    key = as_key(seed)
    each_request = request._replace(paths=-(-request.paths // len(sets)))

    def run(index: int) -> Paths:
        # Draws that shared their particles would share their errors too.
        own = method.reseed(jax.random.fold_in(branch(key, "draws"), index)) if index else method
        cells = Cells(sets[index], schedule, series, pattern=pattern)
        return own.find_paths(equations, cells, each_request, jax.random.fold_in(key, index))

    parts = run_in_parallel(run, range(len(sets)))
    negative = describe_negative_rates(equations, sets[0], schedule, parts[0].mean, is_noisy=is_noisy)
    paths: Any = _mix(parts)
    pick = functools.partial(pick_segments, segments=requested, lanes=lanes)
    mean = pick(paths.mean)
    cov = pick(paths.cov)
    log_likelihoods = np.sum(paths.scores, axis=0)[lanes]
    if equations.has_lineages:
        own = np.nansum(collect_readings(data, paths.scores, schedule), axis=1)
        log_likelihoods = np.where(np.isfinite(log_likelihoods), own, -np.inf)
    diagnostics = {name: each[lanes] for name, each in (paths.diagnostics or {}).items()}
    failed = ~np.isfinite(log_likelihoods) | (np.isnan(mean[..., 0]) & (requested.T >= 0)).any(axis=1)
    cause = (
        "the filter failed, and the results from there on are NaN. A parameter or a reading is impossible, "
        "or the solution explodes."
    )
    if method.is_random:
        cause += " Or no particle came near a reading: try more."
    if failed.any():
        cause += f" {negative.pop(0).message}" if negative else point_to_suspects(equations, sets[0], schedule)
    raise_warnings(negative)
    raise_warnings(judge_concerns([(failed, cause), *method.list_concerns(diagnostics)], data.cells))
    result = Trajectories(
        np.array(at[0] if len(at) == 1 else at),
        equations.species,
        data.cells,
        mean,
        (cov + cov.mT) / 2,
        log_likelihood=np.where(np.isfinite(log_likelihoods), log_likelihoods, -np.inf),
        diagnostics=diagnostics,
        marginals=paths.marginals
        and {name: pick(paths.marginals[name]) for name in equations.species if name in paths.marginals},
        paths=np.moveaxis(pick(paths.samples), 2, 0)[: request.paths] if request.paths else None,
        _source=(
            equations,
            data,
            {name: np.array([x[name][lanes] if x[name].ndim else x[name] for x in sets]) for name in sets[0]},
        ),
    )
    return result, paths, schedule


def _mix(parts: list[Paths]) -> Paths:
    """By the law of total variance."""
    if len(parts) == 1:
        return parts[0]

    def average(*arrays: Any) -> Any:
        return sum(arrays) / len(arrays)

    mixed = jax.tree.map(average, *parts)
    gaps = [part.mean - mixed.mean for part in parts]
    cov = mixed.cov + average(*(gap[:, None] * gap[:, :, None] for gap in gaps))
    variance = mixed.predicted_variance + average(*((part.predicted - mixed.predicted) ** 2 for part in parts))
    samples = None if mixed.samples is None else np.concatenate([part.samples for part in parts], axis=1)
    return mixed._replace(cov=cov, predicted_variance=variance, samples=samples)
