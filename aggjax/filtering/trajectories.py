"""Hidden species over time."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..data.arrays import as_floats, collapse
from ..data.data import Data, blank_unstamped, bring_to_host, gather_timeline
from ..data.events import Event, cells_named_in
from ..data.inputs import Input, cells_named_by
from ..data.lineages import as_units, collect_readings, find_lanes
from ..data.names import adopt_names, match_rows, names_of
from ..data.schedule import Schedule, arrange_series, pick_segments
from ..data.tracing import hold_timing
from ..errors import DataError, ModelError, check_whole
from ..findings.record import Finding, raise_warnings
from ..inference.estimates import choose_method, list_parameter_sets
from ..methods.gaussian.method import GaussianMethod, count_most_scalars
from ..methods.method import Method, Paths, Request, check_method, judge_concerns
from ..model.binding import bind_values, channel_order, check_data, weigh_windows
from ..model.equations import Equations
from ..model.model import Model
from ..model.rounding import NEGLIGIBLE_AMOUNT
from ..propagation.driver import Cells
from ..propagation.negative_rates import describe_negative_rates, point_to_suspects
from ..randomness import Seed, as_key, branch
from ..tracers import choose_arrays, is_staging, is_traced
from ..workers import run_in_parallel
from .result import ByReading, Trajectories, find_sd

_LOOKS = np.arange(1, 64)[None] / 64  # as shares of the span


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

    With a Gaussian method it works under `jit`, `vmap` and `grad`. It then warns of nothing: a cell that failed is NaN,
    with a `log_likelihood` of -inf.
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
    fitted = as_units(getattr(params, "data", None))
    offers = [*map(names_of, params.values())] if isinstance(params, Mapping) else [getattr(fitted, "cells", None)]
    cells = adopt_names(1, [*offers, *cells_named_by(inputs), *cells_named_in(events)], ("any cell",))
    nothing = Data([np.nan], start, start=start, inputs=inputs, cells=cells, labels=labels, events=events)
    at = _check_times(times, nothing, "times")
    return _find_trajectories(model, nothing, params, at, method, draws, Request(False), 0, is_read=False)[0]


def _check_times(at: Any, data: Data, what: str) -> Float[np.ndarray, "rows times"]:
    at = np.atleast_2d(as_floats(match_rows(at, data.cells, what), what))
    if at.ndim != 2 or len(at) not in (1, len(data)) or not at.size or np.isinf(at).any():
        raise DataError(
            f"{what} must be finite times, as (times,) or ({len(data)} cells, times). Its shape is {at.shape}."
        )
    gather_timeline(data).check_known()
    start = data.setup.windows.start.min()
    if (at < start - 1e-9 * np.nanmax(np.abs(at), initial=abs(start))).any():
        raise DataError(
            f"{what} begins at {np.nanmin(at):g}, before the start at {start:g}, when nothing is known yet."
        )
    return collapse(at)


def _condition_on_data(
    model: Model, data: Data, params: Any, at: Any, method: Method | None, draws: int, request: Request, seed: Seed
) -> Trajectories:
    data = hold_timing(bring_to_host(check_data(data)))
    at = None if at is None else _check_times(at, data, "at")
    result, equations, paths, schedule = _find_trajectories(model, data, params, at, method, draws, request, seed)
    order = np.array(channel_order(equations, data), int)
    if not equations.channels:
        return result

    def by_reading(by_segment: Any) -> ByReading:
        return blank_unstamped(data, collect_readings(data, by_segment, schedule)[..., order])

    predicted = by_reading(paths.predicted)
    variance = by_reading(paths.predicted_variance)
    arrays = choose_arrays(predicted, data.values)
    outlier = 0 * data.values + (0.0 if paths.outlier is None else by_reading(paths.outlier))
    with np.errstate(all="ignore"):
        sd = arrays.where(variance > -NEGLIGIBLE_AMOUNT, find_sd(variance), np.nan)
        # Each NaN is kept out of the division, where in reverse it would spread to the other readings.
        is_known = ~arrays.isnan(data.values + predicted + sd)
        errors = arrays.where(is_known, data.values - predicted, 0.0) / arrays.where(is_known, sd, 1.0)
    residuals = arrays.where(is_known, errors, np.nan)
    return dataclasses.replace(result, predicted=predicted, predicted_sd=sd, residuals=residuals, outlier=outlier)


def _plan_segments(
    equations: Equations, data: Data, at: np.ndarray | None, looks_between: bool
) -> tuple[Schedule, Any]:
    """The schedule, and the segment that ends at each time in `at`. By default, those are the data's stamps."""
    data = weigh_windows(equations, data)
    windows = data.setup.windows
    if at is None and not gather_timeline(data).is_known:
        schedule = data.setup.schedule
        segments = np.broadcast_to(np.arange(len(schedule.start))[:, None], (len(schedule.start), len(as_units(data))))
        found = collect_readings(data, segments, schedule).T
        return schedule, jnp.where(jnp.isnan(found), -1, found).astype(int)
    at = windows.times if at is None else at
    start = windows.start[:, None]
    slack = 1e-9 * np.nanmax(np.abs(at), initial=np.abs(start).max())
    reached = np.where(at < start - slack, np.nan, np.maximum(at, start))
    if looks_between:
        span = np.nanmax(reached - start, axis=1, keepdims=True, initial=0)
        reached = np.concatenate([reached, start + span * _LOOKS], axis=1)
    schedule, requested = gather_timeline(data).plan_segments(reached)
    return schedule, requested[: at.shape[1]]


def _find_trajectories(
    model: Model,
    data: Data,
    params: Any,
    at: np.ndarray | None,
    method: Method | None,
    draws: int,
    request: Request,
    seed: Seed,
    is_read: bool = True,
) -> tuple[Trajectories, Equations, Paths, Schedule]:
    method = choose_method(params, method)
    lanes = find_lanes(data)
    given = list_parameter_sets(params, check_whole("draws", draws), as_units(data))
    check = functools.partial(check_method, method)
    bound = [bind_values(model, data, x, count_most_scalars(method), check, x is params, is_read) for x in given]
    equations, readings, values = bound[0]
    is_on_host = not is_traced(bound, data, method, seed) and not is_staging()
    if not is_on_host and not isinstance(method, GaussianMethod):
        raise ModelError(
            f"{type(method).__name__}'s paths cannot be found under jit, grad or vmap. Call it outside, or use "
            "method=aj.LNA(), aj.MomentClosure() or aj.EP()."
        )
    if request.paths and not method.is_exact:
        raise ModelError(
            f"{type(method).__name__} gives moments, not paths. Use method=aj.FSP(...) or aj.Particle(...)."
        )
    is_noisy = method.is_random or is_traced(readings) or not np.isnan(readings).all()
    # Such a rate may dip below zero between the times that were asked for.
    may_dip = equations.kinetics.is_network and any(x.is_regulated for x in equations.network.judge_rates())
    schedule, requested = _plan_segments(equations, data, at, may_dip and not is_noisy)
    series = arrange_series(readings, schedule)
    pattern = method.survey(schedule) if is_on_host else None
    key = as_key(seed)
    each_request = request._replace(paths=-(-request.paths // len(bound)))

    def run(index: int) -> Paths:
        # Draws that shared their particles would share their errors too.
        own = method.reseed(jax.random.fold_in(branch(key, "draws"), index)) if index else method
        cells = Cells(bound[index][2], schedule, series, pattern=pattern)
        return own.find_paths(bound[index][0], cells, each_request, jax.random.fold_in(key, index))

    parts = run_in_parallel(run, range(len(bound))) if is_on_host else list(map(run, range(len(bound))))
    paths: Any = _mix(parts)
    arrays = choose_arrays(paths)
    pick = functools.partial(pick_segments, segments=requested, lanes=lanes)
    cov = pick(paths.cov)
    log_likelihoods = paths.scores.sum(axis=0)[lanes]
    if equations.has_lineages:
        own = arrays.nansum(collect_readings(data, paths.scores, schedule), axis=1)
        log_likelihoods = arrays.where(arrays.isfinite(log_likelihoods), own, -np.inf)
    times = data.setup.windows.times if at is None else at
    by_draw = {name: [x[name][lanes] if x[name].ndim else x[name] for *_, x in bound] for name in values}
    result = Trajectories(
        (times[0] if len(times) == 1 else times).copy(),
        equations.species,
        data.cells,
        pick(paths.mean),
        (cov + cov.mT) / 2,
        log_likelihood=arrays.where(arrays.isfinite(log_likelihoods), log_likelihoods, -np.inf),
        diagnostics={name: each[lanes] for name, each in (paths.diagnostics or {}).items()},
        marginals=paths.marginals
        and {name: pick(paths.marginals[name]) for name in equations.species if name in paths.marginals},
        paths=np.moveaxis(pick(paths.samples), 2, 0)[: request.paths] if request.paths else None,
        _source=(equations, data, {name: arrays.array(each) for name, each in by_draw.items()}),
    )
    if is_on_host:
        negative = describe_negative_rates(equations, values, schedule, parts[0].mean, is_noisy=is_noisy)
        _warn_of_failures(result, method, requested, negative, point_to_suspects(equations, values, schedule))
    return result, equations, paths, schedule


def _warn_of_failures(result: Any, method: Method, requested: np.ndarray, negative: list[Finding], hint: str) -> None:
    failed = ~np.isfinite(result.log_likelihood) | (np.isnan(result.mean[..., 0]) & (requested.T >= 0)).any(axis=1)
    cause = (
        "the filter failed, and the results from there on are NaN. A parameter or a reading is impossible, "
        "or the solution explodes."
    )
    if method.is_random:
        cause += " Or no particle came near a reading: try more."
    if failed.any():
        cause += f" {negative.pop(0).message}" if negative else hint
    raise_warnings(negative)
    raise_warnings(judge_concerns([(failed, cause), *method.list_concerns(result.diagnostics)], result.cells))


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
