"""One line on the terminal that says what a long call is doing: its stage, and a bar where there is a count."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

_STAGE = "{desc} ({elapsed})"
_COUNT = "{desc} |{bar:20}| {n}/{total} {unit} ({elapsed})"
# Other threads do not inherit it, so work in the background stays silent.
_line: contextvars.ContextVar[Any] = contextvars.ContextVar("line", default=None)


@contextlib.contextmanager
def show_progress(is_wanted: bool | None, stage: str) -> Iterator[None]:
    """With None, only in a terminal."""
    from tqdm.auto import tqdm

    if is_wanted is None:
        is_wanted = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(desc=stage, bar_format=_STAGE, leave=False, disable=not is_wanted, miniters=0) as line:
        token = _line.set(line if is_wanted else None)
        try:
            yield
        finally:
            _line.reset(token)


def begin_stage(stage: str) -> None:
    if (line := _line.get()) is not None:
        line.bar_format = _STAGE
        line.set_description_str(stage)


def show_count(done: int, total: int, things: str) -> None:
    if (line := _line.get()) is not None:
        is_new = line.bar_format != _COUNT and done < total
        line.bar_format = _COUNT if done < total else _STAGE
        line.total = total
        line.unit = things
        line.update(done - line.n)
        if is_new:  # an update is drawn only ten times a second
            line.refresh()
