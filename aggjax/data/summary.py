"""What printing a `Data` shows: enough to see that a file was read as meant."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import quote
from .clock import show_time
from .events import Event
from .labels import describe_label


def summarise(data: Any) -> str:
    missing = int(np.isnan(data.values).sum())
    unstamped = int(np.isnan(data.exposure).sum()) if np.ndim(data.exposure) == 3 else 0
    if data.parents:  # a stamp outside a cell's life is not missed
        unstamped = max(unstamped, int(np.isnan(data.times).sum()) * data.values.shape[2])
    starts = _show_span(data.setup.windows.start, show_time)
    lines = [
        f"Data: {len(data)} cell(s), {data.values.size - missing} reading(s), {missing - unstamped} missing",
        f"  cells: {_show_ends(data.cells)}",
        f"  times: {_show_span(data.times, show_time)}, starting at {starts}",
        f"  exposure: {_show_exposure(data)}{', overlapping' * data.overlap}",
    ]
    named = {"channels": data.channels, "constraints": [each.loss for each in data.constraints]}
    lines += [f"  {what}: {quote(names)}" for what, names in named.items() if names]
    lines += [f"  event {name!r}: {_describe_event(event)}" for name, event in data.events.items()]
    if pedigree := data.setup.framing.pedigree:
        largest = max(map(len, pedigree.list_rows()))
        lines.append(f"  lineages: {len(pedigree.walks)}, of up to {largest} cell(s)")
    lines += [f"  label {name!r}: {describe_label(column)}" for name, column in data.setup.labels.items()]
    lines += [
        f"  input {name!r}: values {_show_span(signal.values)}, at times {_show_span(signal.times, show_time)}"
        for name, signal in data.inputs.items()
    ]
    counts = np.isfinite(data.values).any(axis=2).sum(axis=1)
    if (is_sparse := counts < np.median(counts) / 5).any() and not pedigree:
        sparse = quote(np.array(data.cells)[is_sparse].tolist())
        lines.append(
            f"  few readings, so short tracks or perhaps no cells: {sparse} (most have {np.median(counts):.0f})"
        )
    for place, values in enumerate(np.moveaxis(data.values, 2, 0)):
        if not np.isnan(values).all():
            name = f" of {data.channels[place]!r}" if data.channels and len(data.channels) > 1 else ""
            lines.append(f"  values{name}: {_show_span(values)}, summing to {np.nansum(values):.12g}")
    if data.setup.background is not None:
        lines.append(f"  background: {len(data.setup.background.levels)} group(s), not subtracted")
    lines += [f"  read as: {note}" for note in data.setup.notes]
    return "\n".join(lines + [f"  in doubt: {doubt.text}" for doubt in data.doubts])


def _show_ends(names: Sequence[str]) -> str:
    """Both ends, since a column that is no cell tends to come last."""
    return quote(names) if len(names) <= 8 else f"{quote(names[:4])}, ..., {quote(names[-4:])}"


def _describe_event(event: Event) -> str:
    if np.isnan(event.times).all():
        return "never"
    values = "" if event.values is None else f", with values {_show_span(event.values)}"
    return f"{np.isfinite(event.times).sum()} occurrence(s), at times {_show_span(event.times, show_time)}{values}"


def _show_exposure(data: Any) -> str:
    if data.exposure is None or data.exposure.ndim < 3:
        return "none" if data.exposure is None else _show_span(data.exposure)
    pairs = zip(data.channels or (), np.moveaxis(data.exposure, 2, 0), strict=True)
    return ", ".join(f"{_show_span(own) if (own > 0).any() else 'none'} for {name!r}" for name, own in pairs)


def _show_span(array: np.ndarray, show: Callable[[float], str] = "{:g}".format) -> str:
    low = show(np.nanmin(array))
    high = show(np.nanmax(array))
    return low if low == high else f"{low} to {high}"
