"""Whether the model describes the readings, judged by its errors in predicting each from the earlier ones."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...findings.record import KINDS, Finding, judge, leave_out
from ...workers import run_in_parallel
from ..uncertainty.estimate import Estimate, Series
from ..uncertainty.replicates import COPIES, Replicates
from .chance import CHANCE, weigh_correlation, weigh_variance

Stack = Float[np.ndarray, "... segments channels cells"]

LAGS = 3


class Residuals(NamedTuple):
    """Standardised one-step errors, which are NaN where there is no reading."""

    real: Series
    null: Float[np.ndarray, "copies segments channels cells"]  # of the replicates, if there are any
    has_own_tails: bool  # the readings are not Gaussian, and no replicates say what they are
    channels: tuple[str, ...]
    times: Float[np.ndarray, "segments cells"]
    fitted_share: float  # each parameter that was fitted takes up about one reading's error


@np.errstate(all="ignore")
def standardise(estimate: Estimate, series: Series) -> Series:
    paths = estimate.filtered if series is estimate.cells.series else estimate.run_filter(series)
    mean, variance = paths.conditional_moments
    residuals = (series - mean) / np.sqrt(variance)
    return np.where(np.isfinite(residuals) & ~_find_set_aside(paths.outlier, series), residuals, np.nan)


def _find_set_aside(outlier: Any, series: Series) -> Any:
    """The readings that the model takes for outliers. Three in a row are a misfit, and must show as one."""
    from scipy.ndimage import binary_opening

    if outlier is None:
        return np.False_
    order = np.argsort(np.isnan(series), axis=0, kind="stable")
    is_outlier = np.take_along_axis(outlier > 0.5, order, axis=0)
    is_alone = is_outlier & ~binary_opening(is_outlier, np.ones((3, 1, 1)))
    return np.take_along_axis(is_alone, np.argsort(order, axis=0), axis=0)


def gather_residuals(estimate: Estimate, replicates: Replicates | None, is_gaussian: bool) -> Residuals:
    real = standardise(estimate, estimate.cells.series)  # type: ignore[arg-type]
    null = (
        run_in_parallel(lambda x: standardise(replicates.estimate, x), replicates.series[:COPIES]) if replicates else []
    )
    times = np.broadcast_to(np.asarray(estimate.cells.schedule.end), real.shape[::2])
    fitted = len(estimate.layout.local) * estimate.cells.count + len(estimate.layout.shared)
    return Residuals(
        real,
        np.reshape(null, (-1, *real.shape)),
        has_own_tails=not (is_gaussian or replicates),
        channels=estimate.equations.channels,
        times=times,
        fitted_share=fitted / max(np.isfinite(real).sum(), fitted + 1),
    )


def _judge_worst(code: str, tests: list[tuple[float, float, dict]], **facts: Any) -> Finding:
    """Of tests that each have a figure, its chance and their facts: the largest of those that fail, or else of all."""
    failures = [test for test in tests if test[0] > KINDS[code].limit and test[1] < CHANCE / len(tests)]
    figure, _, own = max(failures or tests, key=lambda test: test[0])
    return judge(code, failures, figure, **own, **facts)


def check_spread(residuals: Residuals) -> Finding:
    tests = []
    for place, channel in enumerate(residuals.channels):
        squares, null = (np.square(stack[..., place, :]) for stack in (residuals.real, residuals.null))
        ratio, chance = weigh_variance(squares, null, True)
        if ratio < 1:  # fitting shrinks errors, which must not pass for a model that is too wary
            ratio, chance = weigh_variance(squares / max(ratio, 1 - residuals.fitted_share), null, True)
        ratio = np.sqrt(max(ratio, 1e-300))
        tests.append((max(ratio, 1 / ratio), 2 * min(chance, 1 - chance), {"channel": channel, "ratio": ratio}))
    return _judge_worst("residual_spread", tests)


@np.errstate(all="ignore")
def _normalise(stack: Stack) -> Stack:
    """To a mean square of 1 in each channel."""
    counts = np.isfinite(stack).sum(axis=(-3, -1), keepdims=True)
    return stack / np.sqrt(np.nansum(stack**2, axis=(-3, -1), keepdims=True) / counts)


def _multiply_lagged(stack: Stack, place: int, lag: int) -> np.ndarray:
    """A channel may be read at only some of the times, so its readings are first moved together."""
    rows = stack[..., place, :]
    rows = np.take_along_axis(rows, np.argsort(np.isnan(rows), axis=-2, kind="stable"), axis=-2)
    return rows[..., lag:, :] * rows[..., :-lag, :]


def check_correlation(residuals: Residuals) -> Finding:
    if np.isfinite(residuals.real).sum(axis=0).max() < 2:
        return leave_out("residual_correlation", "one_reading")
    both = [_normalise(residuals.real), _normalise(residuals.null)]
    tests = []
    for (place, channel), lag in itertools.product(enumerate(residuals.channels), range(1, LAGS + 1)):
        real, null = (_multiply_lagged(stack, place, lag) for stack in both)
        tests.append((*weigh_correlation(real, null, residuals.fitted_share), {"channel": channel}))
    return _judge_worst("residual_correlation", tests)


def check_channels(residuals: Residuals, is_conditional: bool) -> list[Finding]:
    """Unless each channel `is_conditional` on the earlier ones, a right model has correlated errors too."""
    both = [_normalise(residuals.real), _normalise(residuals.null)]
    tests = []
    for (first, channel), (second, other) in itertools.combinations(enumerate(residuals.channels), 2):
        real, null = (stack[..., first, :] * stack[..., second, :] for stack in both)
        if np.isfinite(real).any():
            tests.append((*weigh_correlation(real, null), {"channel": channel, "other": other}))
    if tests and not (is_conditional or len(residuals.null)):
        return [leave_out("channels_independent", "no_covariance")]
    return [_judge_worst("channels_independent", tests)] if tests else []


@np.errstate(all="ignore")
def _pool_by_time(errors: np.ndarray, times: np.ndarray) -> tuple[float, np.ndarray]:
    """The intraclass correlation, and each time's squared sum, whose mean is at most 1 if cells are independent."""
    is_read = np.isfinite(errors)
    stamps, places = np.unique(times, return_inverse=True)
    places = places.reshape(times.shape)[is_read]
    counts, sums, squares = (np.bincount(places, errors[is_read] ** power, len(stamps)) for power in range(3))
    correlation = (sums**2 - squares).sum() / (counts * (counts - 1)).sum()
    # A burst in one cell says nothing of what they share, so no error counts for over 3 standard deviations.
    winsorised = np.bincount(places, np.clip(errors[is_read], -3, 3), len(stamps))
    return correlation, np.where(counts > 1, winsorised**2 / counts, np.nan)


def check_independence(residuals: Residuals, is_stationary: bool) -> list[Finding]:
    """By the errors of the cells that were read at the same time, if any were."""
    real, copies = map(_normalise, (residuals.real, residuals.null))
    tests = []
    for place, channel in enumerate(residuals.channels):
        correlation, squares = _pool_by_time(real[:, place], residuals.times)
        if np.isfinite(correlation):
            null = np.array([_pool_by_time(copy[:, place], residuals.times)[1] for copy in copies])
            time = np.unique(residuals.times)[np.nanargmax(squares)]
            tests.append(
                (max(correlation, 0), weigh_variance(squares, null, False)[1], {"channel": channel, "time": time})
            )
    return [_judge_worst("cells_independent", tests, is_stationary=is_stationary)] if tests else []
