"""Comparing and showing times, whatever the clock's origin."""

import numpy as np

# Of a stamp's size: what is lost when it is written with 15 digits, as spreadsheets do.
_PRECISION = 1e-14


def resolution(times: np.ndarray | float) -> np.ndarray:
    """How finely stamps of this size can be told apart.

    No tolerance may depend on their size in any other way.
    """
    return _PRECISION * np.abs(times)


def rounding(times: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """The distance within which two edges are one: what arithmetic or single-precision stamps leave behind."""
    return 1e-6 * np.asarray(length) + resolution(times)


def show_time(time: float) -> str:
    """Far from zero, six digits would show a movie's stamps as one."""
    return f"{time:g}" if abs(time) < 1e4 else f"{round(float(time), 4):.15g}"
