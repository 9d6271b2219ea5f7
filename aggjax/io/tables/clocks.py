"""Clocks that wrap, change their form or are set back, as told by the order of their stamps in the file."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import DataError

Stamps = Float[np.ndarray, " stamps"]
Series = Int[np.ndarray, " stamps"]  # which cell and channel each stamp is of, where they share one column

WRAPS = {
    24: "the clock passes midnight",
    12: "the clock has 12 hours and no AM or PM, and the first stamp was taken as it stands",
    60: "the clock shows minutes and seconds, and passes the hour",
}
_NIGHT_HOURS = 23, 0, 1, 2, 3  # at which summer time begins or ends, somewhere
_MONTHS_OF_CHANGE = 3, 4, 9, 10, 11


def pair_stamps(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The places of each stamp and of the next of its series."""
    order = np.argsort(series, kind="stable")
    follows = np.diff(series[order]) == 0
    return order[:-1][follows], order[1:][follows]


def find_steps(times: Stamps, series: Series) -> np.ndarray:
    before, after = pair_stamps(series)
    return times[after] - times[before]


def _find_usual_step(steps: np.ndarray) -> float:
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _measure_unevenness(steps: np.ndarray) -> float:
    return float(np.abs(steps - np.median(steps)).sum() / max(np.abs(steps).sum(), 1e-300)) if steps.size else 0.0


def read_short_stamps(hours: Stamps, is_short: Bool[np.ndarray, " stamps"], series: Series) -> Stamps:
    """Beside 1:00:00, 40:00 is minutes and seconds but 1:30 may be hours and minutes.

    The form that keeps the file's order is the right one. If both do, it is the one with the more even steps.
    """

    def rank(times: Stamps) -> tuple[int, float]:
        steps = find_steps(times, series)
        return int((steps <= 0).sum()), _measure_unevenness(steps)

    as_minutes = np.where(is_short, hours / 60, hours)
    return min(hours, as_minutes, key=rank)


def find_period(times: Stamps, series: Series, periods: tuple[int, ...] = tuple(WRAPS)) -> int | None:
    """That after which the clock wraps: each step back is then about as long as the other steps."""
    steps = find_steps(times, series)
    if not (steps < 0).any():
        return None
    usual = _find_usual_step(steps)
    for period in periods:
        lowest = int(period == 12)  # such a clock runs from 1:00 to 12:59
        longest = max(min(period / 4, 3 * usual), 1.05 * usual)
        if lowest <= times.min() and times.max() < lowest + period and (steps[steps < 0] + period <= longest).all():
            return period
    return None


def unwrap(times: Stamps, series: Series, period: int) -> Stamps:
    _, firsts, counts = np.unique(series, return_index=True, return_counts=True)
    if not np.ptp(counts) and np.ptp(times[firsts]) <= _find_usual_step(find_steps(times, series)):
        # All were read throughout, as a plate's wells are, so each counts its own turns.
        places = np.argsort(series, kind="stable").reshape(len(counts), -1)
        moved = times.copy()
        moved[places[:, 1:]] += period * np.cumsum(np.diff(times[places]) < 0, axis=1)
        return moved
    # A track may begin on either side of the wrap. The movie begins after the longest stretch with no reading.
    stamps = np.unique(times)
    gaps = np.diff(stamps)
    moved = times + period * (times <= stamps[np.argmax(gaps)])
    steps = find_steps(moved, series)
    if (steps < 0).any() or gaps.max() <= 1.5 * np.median(steps):
        turn = {24: "day", 12: "half day", 60: "hour"}[period]
        raise DataError(
            f"its clock wraps, and the times fill the whole {turn}, so a track's {turn} cannot be told. Export the "
            "elapsed time, or dates with the times."
        )
    return moved


def _is_in_a_night_of_change(dates: np.ndarray) -> np.ndarray:
    hours = np.floor(dates).astype("int64")
    month = hours.astype("datetime64[h]").astype("datetime64[M]").astype("int64") % 12 + 1
    return np.isin(month, _MONTHS_OF_CHANGE) & np.isin(hours % 24, _NIGHT_HOURS)


def undo_repeated_hour(dates: Stamps, series: Series) -> tuple[Stamps, int] | None:
    """If summer time ends among these hours since 1970: the times without that, and where the clock goes back."""
    before, after = pair_stamps(series)
    is_back = dates[after] <= dates[before]
    turns = after[is_back]
    hours = np.unique(np.floor(np.r_[dates[before[is_back]], dates[turns]]))
    if len(hours) != 1 or not _is_in_a_night_of_change(hours)[0] or len(set(series[turns])) < len(turns):
        return None
    first_later = np.full(series.max() + 1, len(dates))
    first_later[series[turns]] = turns
    moved = dates + ((np.arange(len(dates)) >= first_later[series]) | (dates >= hours[0] + 1))
    # Two rows that were swapped, or one that was written twice, are more even once sorted.
    by_time = np.argsort(dates)
    if _measure_unevenness(find_steps(moved, series)) >= _measure_unevenness(
        find_steps(dates[by_time], series[by_time])
    ):
        return None
    return moved, int(turns.min())


def find_skipped_hour(dates: Stamps, series: Series) -> int | None:
    """Where summer time seems to begin: a step in a Sunday's small hours is an hour longer than the others."""
    before, after = pair_stamps(series)
    steps = dates[after] - dates[before]
    is_sunday = dates[after] // 24 % 7 == 3  # 1970 began on a Thursday
    is_longer = np.abs(steps - 1 - _find_usual_step(steps)) < 0.02
    found = after[is_longer & is_sunday & _is_in_a_night_of_change(np.ceil(dates[before]))]
    return int(found.min()) if found.size else None
