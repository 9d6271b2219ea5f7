"""Comparing and showing times, whatever the clock's origin."""

import numpy as np

from ..tracers import choose_arrays

# Of a stamp's size: what is lost when it is written with 15 digits, as spreadsheets do.
_PRECISION = 1e-14
SLACK = 1e-12  # of the time from the start to the last stamp: points this close to an edge lie on it


def resolution(times: np.ndarray | float) -> np.ndarray:
    """How finely stamps of this size can be told apart.

    No tolerance may depend on their size in any other way.
    """
    return _PRECISION * choose_arrays(times).abs(times)


def rounding(times: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """The distance within which two edges are one: what arithmetic or single-precision stamps leave behind."""
    return 1e-6 * np.asarray(length) + resolution(times)


def show_time(time: float) -> str:
    """Far from zero, six digits would show a movie's stamps as one."""
    return f"{time:g}" if abs(time) < 1e4 else f"{round(float(time), 4):.15g}"
