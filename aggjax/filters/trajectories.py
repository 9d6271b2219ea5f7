"""Hidden species over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..data.arrays import as_floats, collapsed
from ..data.data import Data
from ..data.inputs import Input
from ..data.schedule import Schedule, at_segments, build_schedule, by_reading
from ..errors import DataError, listed, warn, whole_number
from ..model.binding import check_inputs, check_model, parameter_values, readings
from ..model.model import Model
from ..propagation.driver import Cells
from ..workers import in_parallel
from .likelihood import DEFAULT_METHOD
from .method import Method, Paths, check_method, series_of

if TYPE_CHECKING:
    import pandas as pd

ByReading = Float[np.ndarray, "cells readings channels"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The mean and covariance of the species over time.

    - `times`: `(times,)`, or `(cells, times)` where the cells' times differ. `species` and `cells` are names.
    - `mean` and `sd`: `(cells, times, species)`. `cov`: `(cells, times, species, species)`.
    - `predicted` and `predicted_sd`: each reading as foreseen from the earlier ones, noise included. `residuals`: its
      surprise in those standard deviations. All three are shaped like `data.values`, and are None for `moments`.
    """

    times: Float[np.ndarray, "*cells times"]
    species: tuple[str, ...]
    cells: tuple[str, ...]
    mean: Float[np.ndarray, "cells times species"]
    cov: Float[np.ndarray, "cells times species species"]
    predicted: ByReading | None = None
    predicted_sd: ByReading | None = None
    residuals: ByReading | None = None
    _source: tuple[Model, Data, dict[str, Any]] | None = None  # with the parameters' mean values

    @property
    def sd(self) -> Float[np.ndarray, "cells times species"]:
        return np.sqrt(np.maximum(np.diagonal(self.cov, axis1=2, axis2=3), 0))

    def autocorrelation(self, lags: int = 10) -> "pd.DataFrame":
        """Of the residuals, over all cells, by channel and by lag in readings.

        If the model is right it is zero at every lag, give or take the `standard_error`.
        """
        import pandas as pd

        if self.residuals is None or self._source is None:
            raise DataError("These trajectories saw no data, so they have no residuals. Use aj.filter or aj.smooth.")
        model, data, _ = self._source
        rows = {}
        for name, residuals in zip(data.channels or model.channels, np.moveaxis(self.residuals, 2, 0), strict=True):
            for lag in range(1, whole_number("lags", lags) + 1):
                earlier, later = residuals[:, :-lag], residuals[:, lag:]
                paired = np.isfinite(earlier) & np.isfinite(later)
                earlier, later = earlier[paired], later[paired]
                size = np.sqrt((earlier @ earlier) * (later @ later))
                rows[name, lag] = (earlier @ later / size, paired.sum() ** -0.5) if size else (np.nan, np.nan)
        index = pd.MultiIndex.from_tuples(list(rows), names=["channel", "lag"])
        return pd.DataFrame(list(rows.values()), index, ["autocorrelation", "standard_error"])

    def __repr__(self) -> str:
        return f"Trajectories of {listed(self.species)} in {len(self.cells)} cell(s) at {self.mean.shape[1]} time(s)"


def filter(
    model: Model,
    data: Data,
    params: Any,
    *,
    at: ArrayLike | None = None,
    method: Method = DEFAULT_METHOD,
    draws: int = 100,
) -> Trajectories:
    """The species at each time in `at`, given the readings up to and including that time.

    `at` is `(times,)` or `(cells, times)`, and may lie inside a window, in a gap or past the last reading. By default
    it is the readings' times. If `params` is a `Posterior`, the result is the mixture over `draws` of its draws.
    """
    return _given_data(model, data, params, at, method, draws, smooth=False)


def smooth(
    model: Model,
    data: Data,
    params: Any,
    *,
    at: ArrayLike | None = None,
    method: Method = DEFAULT_METHOD,
    draws: int = 100,
) -> Trajectories:
    """The species at each time in `at`, given all the readings. The arguments are those of `filter`."""
    return _given_data(model, data, params, at, method, draws, smooth=True)


def moments(
    model: Model,
    params: Any,
    times: ArrayLike,
    *,
    start: float = 0,
    inputs: Mapping[str, Input] | None = None,
    method: Method = DEFAULT_METHOD,
    draws: int = 100,
) -> Trajectories:
    """The species of one cell at `times`, before any data. The initial state holds at `start`."""
    check_model(model)
    nothing = Data([np.nan], start, start=start, inputs=inputs)
    check_inputs(model, nothing.inputs)
    values = np.full((1, 1, len(model.channels)), np.nan)
    return _trajectories(model, nothing, values, params, _requests(times, nothing, "times"), method, draws, False)[0]


def _requests(at: Any, data: Data, what: str) -> Float[np.ndarray, "rows times"]:
    at = np.atleast_2d(as_floats(at, what))
    if at.ndim != 2 or len(at) not in (1, len(data)) or not at.size or np.isinf(at).any():
        raise DataError(f"{what} must be finite times, as (times,) or ({len(data)} cells, times). Its shape is {at.shape}.")
    start = data._windows.start.min()
    if (at < start - 1e-9 * np.nanmax(np.abs(at), initial=abs(start))).any():
        raise DataError(f"{what} begins at {np.nanmin(at):g}, before the start at {start:g}, when nothing is known yet.")
    return collapsed(at)


def _given_data(model: Model, data: Data, params: Any, at: Any, method: Method, draws: int, smooth: bool) -> Trajectories:
    values = np.asarray(readings(model, data))
    at = data._windows.times if at is None else _requests(at, data, "at")
    result, paths, schedule = _trajectories(model, data, values, params, at, method, draws, smooth)
    order = [model.channels.index(name) for name in data.channels or model.channels]
    predicted, variance = (by_reading(each, schedule, values.shape[1])[..., order] for each in paths[3:5])
    with np.errstate(all="ignore"):
        sd = np.sqrt(variance)
        return dataclasses.replace(result, predicted=predicted, predicted_sd=sd, residuals=(data.values - predicted) / sd)


def _trajectories(
    model: Model, data: Data, values: np.ndarray, params: Any, at: np.ndarray, method: Method, draws: int, smooth: bool
) -> tuple[Trajectories, Paths, Schedule]:
    check_method(method)
    sets = params._parameter_sets(whole_number("draws", draws)) if hasattr(params, "_parameter_sets") else [params]
    sets = [parameter_values(model, each, data.inputs, len(data)) for each in sets]
    start = data._windows.start[:, None]
    reached = np.where(at < start - 1e-9 * np.nanmax(np.abs(at), initial=np.abs(start).max()), np.nan, np.maximum(at, start))
    schedule, requested = build_schedule(data._windows, data.inputs, reached)
    series = series_of(values, schedule)
    paths = _mixture(in_parallel(lambda each: method._paths(model, Cells(each, schedule, series), smooth), sets, compiled=False))
    mean, cov = at_segments(paths.mean, requested), at_segments(paths.cov, requested)
    _warn_of_failures(data.cells, ~np.isfinite(paths.score) | (np.isnan(mean[..., 0]) & (requested.T >= 0)).any(axis=1))
    times = np.array(at[0] if len(at) == 1 else at)
    source = model, data, {name: np.mean([each[name] for each in sets], axis=0) for name in sets[0]}
    return Trajectories(times, model.species, data.cells, mean, (cov + cov.mT) / 2, _source=source), paths, schedule


def _warn_of_failures(cells: Sequence[str], failed: np.ndarray) -> None:
    if failed.any():
        warn(
            f"The filter failed in {failed.sum()} cell(s): {listed(cells[index] for index in np.flatnonzero(failed))}. "
            "A parameter is impossible or the solution explodes, and the results from there on are NaN."
        )


def _mixture(parts: list[Paths]) -> Paths:
    """By the law of total variance."""
    if len(parts) == 1:
        return parts[0]

    def average(arrays: Any) -> Any:
        return sum(arrays) / len(parts)

    mean, predicted = average(part.mean for part in parts), average(part.predicted for part in parts)
    cov = average(part.cov + (part.mean - mean)[:, None] * (part.mean - mean)[:, :, None] for part in parts)
    variance = average(part.predicted_variance + (part.predicted - predicted) ** 2 for part in parts)
    return Paths(average(part.score for part in parts), mean, cov, predicted, variance)
