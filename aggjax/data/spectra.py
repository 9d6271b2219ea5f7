"""Periodograms of series that may have gaps, or times of their own."""

import numpy as np
from jaxtyping import Float

_FINENESS = 4
_MOST_FREQUENCIES = 400


def list_frequencies(times: Float[np.ndarray, "cells times"]) -> Float[np.ndarray, " frequencies"]:
    """From one cycle in the whole record to one in two readings."""
    span = np.nanmax(np.nanmax(times, axis=1) - np.nanmin(times, axis=1))
    highest = 0.5 / np.nanmedian(np.diff(times, axis=1))
    return np.linspace(1 / span, highest, int(np.clip(_FINENESS * highest * span, 2, _MOST_FREQUENCIES)))


def average_periodograms(
    times: Float[np.ndarray, "cells times"],
    values: Float[np.ndarray, "... cells times"],
    frequencies: np.ndarray,
    taper: bool = False,
) -> Float[np.ndarray, "... frequencies"]:
    """The mean over cells, each less its own straight line. It is a variance for each unit of frequency.

    Hann's taper keeps a strong peak from leaking over the short periods, and widens it.
    """
    powers = []
    for own, series in zip(times, np.moveaxis(values, -2, 0), strict=True):
        is_read = np.isfinite(series).reshape(-1, len(own)).any(axis=0) & np.isfinite(own)
        if is_read.sum() > 3:
            own = own[is_read] - own[is_read].mean()
            series = series[..., is_read]
            series = series - series.mean(axis=-1, keepdims=True) - (series @ own)[..., None] * own / (own @ own)
            weights = np.cos(np.pi * ((own - own[0]) / np.ptp(own) - 0.5)) ** 2 if taper else np.ones(len(own))
            sums = (weights * series) @ np.exp(-2j * np.pi * np.outer(own, frequencies))
            powers.append(2 * np.median(np.diff(own)) * np.abs(sums) ** 2 / (weights @ weights))
    return np.mean(powers, axis=0) if powers else np.full((*values.shape[:-2], len(frequencies)), np.nan)


def find_peak(times: Float[np.ndarray, "cells times"], values: Float[np.ndarray, "cells times"]) -> float:
    """The period that holds the most variance in an octave, or NaN if there are too few readings."""
    if not (is_long := np.isfinite(values).sum(axis=1) > 3).any():
        return np.nan
    order = np.argsort(np.isnan(values[is_long]), axis=1, kind="stable")
    times = np.where(np.isnan(values), np.nan, times)
    times = np.take_along_axis(times[is_long], order, 1)
    values = np.take_along_axis(values[is_long], order, 1)
    frequencies = list_frequencies(times)
    return float(1 / frequencies[np.argmax(frequencies * average_periodograms(times, values, frequencies))])
