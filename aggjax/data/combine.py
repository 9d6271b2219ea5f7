"""One set of cells from several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DataError, quote
from .background import Background
from .constraints import Constraint
from .data import Data, annotate, as_argument, describe_kinship, has_own_windows, spread_exposure
from .events import join_events
from .inputs import Input
from .labels import show_level
from .names import unique_names
from .setup import Doubt, Notes


def combine(parts: Mapping[Any, Data] | Sequence[Data], label: str | None = "condition") -> Data:
    """The cells of all `parts`, whose times, exposures, starts and lengths may differ.

    Each key of `parts` becomes its cells' value of the label called `label`. A list, or a `label`
    of None, adds none. If a cell's name is in two parts, every name gains its part's in front, as
    in `control/cell_1`. The parts need the same channels, inputs and constraints. A label that only
    some have is missing in the others, and so is an event.
    """
    if isinstance(parts, list | tuple):
        parts = dict(enumerate(parts, start=1))
        label = None
    if not isinstance(parts, Mapping) or not parts or not all(isinstance(each, Data) for each in parts.values()):
        raise DataError("combine takes a mapping from names to aj.Data, as in {'control': a, 'drug': b}.")
    _check_alike(parts)
    sets = list(parts.values())
    keys = [show_level(key) for key in parts]
    if any(label in data.labels for data in sets):
        raise DataError(f"The cells already have the label {label!r}. Give combine another label=, or None.")
    names = [cell for data in sets for cell in data.cells]
    everyone = [cell for data in sets for cell in {*data.cells, *data.parents, *data.parents.values()}]
    if len(set(everyone)) < len(everyone):
        names = [f"{key}/{cell}" for key, data in zip(keys, sets, strict=True) for cell in data.cells]
    labels = {label: [key for key, data in parts.items() for _ in data.cells]} if label else {}
    for name in dict.fromkeys(name for data in sets for name in data.labels):
        labels[name] = [entry for data in sets for entry in data.labels.get(name, [None] * len(data))]
    channels = sets[0].channels
    orders = [[(data.channels or ("",)).index(name) for name in channels or ("",)] for data in sets]
    values = _stack([data.values[..., order] for data, order in zip(sets, orders, strict=True)])
    joined = Data(
        dict(zip(channels, np.moveaxis(values, 2, 0), strict=True)) if channels else values,
        _stack([data.times for data in sets]),
        exposure=_join_exposures(sets, orders),
        **_join_starts(sets, keys, unique_names(names)),
        events={
            name: join_events([data.events.get(name) for data in sets], list(map(len, sets)))
            for name in dict.fromkeys(name for data in sets for name in data.events)
        },
        inputs={name: _join_inputs(sets, name) for name in sets[0].inputs},
        constraints=[_join_constraints(sets, index) for index in range(len(sets[0].constraints))],
        cells=unique_names(names),
        labels=labels,
        overlap=any(data.overlap for data in sets),
    )
    return annotate(joined, _join_backgrounds(sets, orders), _join_notes(keys, sets, joined.cells))


def _check_alike(parts: Mapping[Any, Data]) -> None:
    def describe(data: Data) -> dict[str, Any]:
        return {
            "channels. Give each the same, with NaN where one was not read": sorted(data.channels or ()),
            "having an exposure. Give one to all": data.exposure is not None,
            "inputs. Give each the same, such as aj.Input([0], [0]) where one was never added": sorted(
                (name, signal.interpolation) for name, signal in data.inputs.items()
            ),
            "constraints. Give each the same losses and steps": [(x.loss, x.steps) for x in data.constraints],
            "having a background. Use subtract_background() first": data.setup.background is not None,
        }

    (first, ours), *others = ((key, describe(data)) for key, data in parts.items())
    for key, theirs in others:
        for what in ours:
            if ours[what] != theirs[what]:
                raise DataError(f"{quote([first, key])} differ in {what}. They have {ours[what]} and {theirs[what]}.")


def _stack(arrays: Sequence[Any]) -> np.ndarray:
    """Along the cells. Short rows end in NaN."""
    width = max(array.shape[1] for array in arrays)
    padding = ([(0, 0), (0, width - x.shape[1]), *[(0, 0)] * (x.ndim - 2)] for x in arrays)
    return np.concatenate([np.pad(x, each, constant_values=np.nan) for x, each in zip(arrays, padding, strict=True)])


def _join_starts(sets: Sequence[Data], keys: Sequence[str], cells: Sequence[str]) -> dict[str, Any]:
    """The arguments `start` and `parents`, under the cells' new names."""
    starts = _by_cell(sets, [data.start for data in sets])
    if not any(data.setup.framing.pedigree for data in sets):
        return {"start": starts}
    joined: dict[str, Any] = {"start": dict(zip(cells, starts, strict=True)), "parents": {}}
    is_renamed = cells[0] != sets[0].cells[0]
    for key, data in zip(keys, sets, strict=True):
        prefix = f"{key}/" * is_renamed
        joined["start"] |= {prefix + name: x for name, x in describe_kinship(data, data.cells).get("start", {}).items()}
        joined["parents"] |= {prefix + daughter: prefix + mother for daughter, mother in data.parents.items()}
    return joined


def _join_exposures(sets: Sequence[Data], orders: Sequence[list[int]]) -> Any:
    if any(map(has_own_windows, sets)):
        return as_argument(_stack([spread_exposure(data)[..., x] for data, x in zip(sets, orders, strict=True)]))
    return None if sets[0].exposure is None else _stack([data.exposure for data in sets])


def _by_cell(sets: Sequence[Data], values: Sequence[Any]) -> np.ndarray:
    rows = zip(sets, values, strict=True)
    return np.concatenate([np.broadcast_to(value, (len(data), *np.shape(value)[1:])) for data, value in rows])


def _join_inputs(sets: Sequence[Data], name: str) -> Input:
    signals = [data.inputs[name] for data in sets]
    times, values = (
        [row for data, x in zip(sets, parts, strict=True) for row in np.broadcast_to(x, (len(data), x.shape[1]))]
        for parts in ([x.times for x in signals], [x.values for x in signals])
    )
    return Input(times, values, signals[0].interpolation)


def _join_constraints(sets: Sequence[Data], index: int) -> Constraint:
    own = [data.constraints[index] for data in sets]
    starts = _by_cell(sets, [each.start for each in own])
    ends = _by_cell(sets, [each.end for each in own])
    return Constraint(own[0].loss, starts, ends, steps=own[0].steps)


def _join_backgrounds(sets: Sequence[Data], orders: Sequence[list[int]]) -> Background | None:
    """Each cell keeps that of its own table."""
    levels = []
    for data, order in zip(sets, orders, strict=True):
        if data.setup.background is None:
            return None
        try:
            levels.append(data.setup.background.choose(None, data.cells)[..., order])
        except DataError as error:
            raise DataError(f"Use subtract_background() before combine. {error}") from None
    own = np.arange(sum(map(len, sets)))
    return Background(_stack(levels), own, own)


def _join_notes(keys: Sequence[str], sets: Sequence[Data], cells: Sequence[str]) -> Notes:
    notes: Notes = []
    names = iter(cells)
    for key, data in zip(keys, sets, strict=True):
        renamed: dict[Any, str] = dict(zip(data.cells, names, strict=False))
        notes += [f"{key}: {note}" for note in data.setup.notes]
        notes += [Doubt(renamed.get(cell, cell), f"{key}: {text}") for cell, text in data.doubts]
    return notes
