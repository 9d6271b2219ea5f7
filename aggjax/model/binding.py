"""Matching a model with its data and parameter values, before anything is traced."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..data.arrays import unmask
from ..data.data import Data
from ..data.inputs import Input
from ..data.names import by_cell, names_of
from ..errors import DataError, ModelError, listed, suggestion
from .model import Model

# Each value is a scalar, or has one entry for each cell.
Params = dict[str, Array]


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must be an aj.Model(dynamics, initial=..., observe=...), not {type(model).__name__}.")


def check_inputs(model: Model, inputs: Collection[str]) -> None:
    for name in inputs:
        if name in model.species or name in dict(model.dynamics._shorthands):
            raise DataError(f"Input {name!r} has the name of a species or a shorthand. Rename one of them.")


def check_exposure(model: Model, has_exposure: bool) -> None:
    aggregating = [name for name, channel in model._observe.items() if channel._aggregates]
    if aggregating and not has_exposure:
        raise DataError(
            f"Channel {aggregating[0]!r} aggregates over an exposure, but none was given. "
            "Pass exposure= (in a study file, under [data]), the length of each window: it is never guessed "
            "from the spacing."
        )


def bound(model: Model, data: Data) -> tuple[Model, Float[Array | np.ndarray, "cells times channels"]]:
    """The model with the data's constraints, and the data's values with the channels in the model's order."""
    values = _readings(model, data)
    for index, (name, channel) in enumerate(model._observe.items()):
        if (
            channel.noise
            and isinstance(values, np.ndarray)
            and (low := values[..., index] < channel.noise._least_reading).any()
        ):
            cell, reading = np.argwhere(low)[0]
            raise DataError(
                f"Reading {reading + 1} of cell {data.cells[cell]!r} is {values[cell, reading, index]:g}, which the "
                f"{type(channel.noise).__name__} noise of {name!r} cannot give. Mark it as missing, or "
                "choose another noise."
            )
    losses = [each.loss for each in data.constraints]
    return model._constrained(losses) if losses or model._losses.trees else model, values


def _readings(model: Model, data: Data) -> Float[Array | np.ndarray, "cells times channels"]:
    check_model(model)
    if not isinstance(data, Data):
        raise DataError(f"data must be an aj.Data(values, times) or come from aj.read, not {type(data).__name__}.")
    if not model.channels and data.constraints and np.isnan(data.values).all():
        return data.values[..., :0]
    if not model.channels:
        raise ModelError("The model has no channel. Say how it is read, as in observe={'light': aj.Integral('k*P')}.")
    check_inputs(model, data.inputs)
    check_exposure(model, data._windows.exposure is not None)
    if data.channels is None and len(model.channels) == 1:
        return data.values
    if data.channels is None or set(data.channels) != set(model.channels):
        found = listed(data.channels) if data.channels else "one without a name"
        raise DataError(
            f"The model's channels are {listed(model.channels)}, but the data has {found}. "
            "Name them all: with aj.read, as columns={name: 'GFP*', ...} or, for a long table, "
            "value={name: column, ...}; "
            "with aj.Data, as a mapping, with NaN where a channel was not read."
        )
    return data.values[..., [data.channels.index(name) for name in model.channels]]


def channel_order(model: Model, data: Data) -> list[int]:
    """Where each of the data's channels stands among the model's."""
    return [model.channels.index(name) for name in data.channels or model.channels]


def with_defaults(
    model: Model, params: Any, inputs: Collection[str], cells: Sequence[str] | None = None
) -> dict[str, Any]:
    """An entry for every parameter that is not an input, in the model's order. Named values take that of `cells`."""
    if not isinstance(params, Mapping):
        raise ModelError(
            f"params must map the names {listed(model.parameters)} to values, not be a {type(params).__name__}."
        )
    needed = [name for name in model.parameters if name not in inputs]
    defaults = dict(model.dynamics._defaults)
    for name in params:
        if name in inputs:
            raise ModelError(f"{name!r} is both in params and an input of the data. Remove one of them.")
        if name in model.species:
            raise ModelError(f"params[{name!r}] is a species. Its initial value belongs in the model's initial=.")
        if name not in needed and name not in defaults and not _describes_population(name, needed):
            raise ModelError(
                f"params[{name!r}] is not in the model.{suggestion(name, needed)} Its parameters are "
                f"{listed(needed, 30)}."
            )
    if missing := [name for name in needed if name not in params and name not in defaults]:
        hint = _misspelling(missing, model.species, [name for name in inputs if name not in model.parameters])
        raise ModelError(
            f"No value was given for {listed(missing, 30)}.{hint} Add each to params, or pass it in inputs= "
            "as an aj.Input."
        )
    given = {name: params[name] if name in params else defaults[name] for name in needed}
    return given if cells is None else {name: _in_order(name, value, cells) for name, value in given.items()}


def _in_order(name: str, value: Any, cells: Sequence[str]) -> Any:
    """With plain arrays in place of pandas' and the like, which a prior's arguments may be too."""

    def has_index(part: Any) -> bool:
        return isinstance(part, Mapping) or hasattr(part, "to_numpy")

    if has_index(value):
        return fixed_value(name, value, cells)
    if not any(map(has_index, jax.tree.leaves(value))):
        return value
    return jax.tree.map(lambda leaf: fixed_value(name, leaf, cells) if has_index(leaf) else leaf, value)


def _misspelling(missing: Collection[str], species: Collection[str], unused_inputs: Collection[str]) -> str:
    for name in missing:
        for other in species:
            if other.casefold() == name.casefold():
                return f" Is {name!r} the species {other!r}? Capitals matter."
    return f" The model does not use the input(s) {listed(unused_inputs)}." if unused_inputs else ""


def _describes_population(name: Any, parameters: Collection[str]) -> bool:
    """A fit's params hold these beside the cells' own values, and must be usable as they are."""
    stem, _, suffix = str(name).rpartition("_")
    return suffix in ("mean", "cv") and stem in parameters


def fixed_value(name: str, value: Any, cells: int | Sequence[str]) -> Array:
    """`cells` are their names, or only their number where a value with names cannot be placed."""
    if not isinstance(cells, int | np.integer):
        value, cells = by_cell(value, cells, f"params[{name!r}]", ModelError), len(cells)
    elif names_of(value) is not None:
        raise ModelError(f"params[{name!r}] cannot be matched by name here. Pass an array in the order of the cells.")
    if unmask(value) is not value:
        raise ModelError(f"params[{name!r}] has a masked or missing entry. Give it a number, or leave that cell out.")
    advice = "Priors are for fit and sample, as NumPyro objects such as dist.HalfNormal(5), and not as text or SciPy's."
    if isinstance(value, Input):
        advice = "An Input belongs to the data: pass inputs= to aj.Data, aj.read or aj.simulate."
    try:
        if not isinstance(value, jax.Array | list | tuple):
            value = np.asarray(value)
        elif not isinstance(value, jax.Array):
            is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if is_traced else np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"params[{name!r}] must be a number, or one number for each cell. {advice}") from None
    if value.shape not in ((), (cells,)):
        raise ModelError(
            f"params[{name!r}] has shape {value.shape}. Give one number, or one for each of {cells} cell(s)."
        )
    return value.astype(jnp.result_type(float))


def parameter_values(model: Model, params: Any, inputs: Collection[str], cells: int | Sequence[str]) -> Params:
    return {name: fixed_value(name, value, cells) for name, value in with_defaults(model, params, inputs).items()}
