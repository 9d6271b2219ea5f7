"""The errors and the warning that users see, and helpers for wording them."""

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

_SYNONYMS = {"samples": "draws", "iterations": "draws", "burnin": "warmup", "tune": "warmup"}


class ModelError(ValueError):
    """The model, its parameters or a setting cannot be used. The message says where and why."""


class DataError(ValueError):
    """The data cannot be used. The message says where and why."""


class InferenceWarning(UserWarning):
    """An answer was computed but should not be trusted as it stands.

    From `fit` and `sample`, its `code` is that of its row in the result's `checks`. Other verbs may
    give it none.
    """

    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code


def warn(message: str, code: str | None = None) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    own = os.path.dirname(__file__) + os.sep, contextlib.__file__  # which wraps the verbs
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and (frame.f_code.co_filename.startswith(own) or "equinox" in frame.f_code.co_filename):
        frame = frame.f_back
        level = level + 1
    warnings.warn(InferenceWarning(message, code=code), stacklevel=level)


def quote(names: Iterable[object], most: int = 8) -> str:
    items = [repr(name) for name in names]
    most += len(items) == most + 1  # "and 1 more" is no shorter than the name
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest if items else "none"


def suggest(name: object, known: Iterable[str]) -> str:
    known = list(known)
    close = [each for each in known if each == _SYNONYMS.get(str(name))] or difflib.get_close_matches(
        str(name), known, n=1
    )
    return f" Did you mean {close[0]!r}?" if close else ""


def check_whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if type(value).__name__ != "bool":  # NumPy's too
        raise ModelError(f"{name} must be true or false, without quotation marks, not {value!r}.")
    return bool(value)


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
