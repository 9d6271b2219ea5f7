"""Matching a model with its data and parameter values, before anything is traced."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..data.accumulators import MOST_ACCUMULATORS
from ..data.arrays import unmask
from ..data.data import Data, reframe
from ..data.events import DIVISION
from ..data.inputs import Input
from ..data.labels import find_levels
from ..data.lineages import as_cells, check_shared_labels, join_by_lineage, share_in_lineages
from ..data.names import match_cells, names_of
from ..data.schedule import SHARED
from ..errors import DataError, ModelError, quote, suggest
from ..modules import replace_fields
from .equations import Equations
from .memory import approximate_memory
from .model import Model, renew_equations

# Each value is a scalar, or has one entry for each cell.
Params = dict[str, Array]

MOST_WAITING = 48  # states. A Gaussian filter's work, and its compiling, grow as the square of their number.


def _check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"model must be an aj.Model(dynamics, initial=..., observe=...), not {type(model).__name__}.")
    return model


def unwrap(model: Any) -> Equations:
    equations, traced = renew_equations(_check_model(model))
    if traced:
        raise ModelError(
            "The model holds or closes over a value that JAX is tracing, which only aj.log_likelihood can take. "
            "Read the value from params instead, or make the model outside jit, grad and vmap."
        )
    return equations


def check_inputs(equations: Equations, inputs: Collection[str]) -> None:
    for name in inputs:
        if name in equations.species or name in dict(equations.kinetics.shorthands):
            raise DataError(f"Input {name!r} has the name of a species or a shorthand. Rename one of them.")


def check_exposure(equations: Equations, data: Data) -> None:
    windows = data.setup.schedule.windows
    exposure = data.setup.windows.exposure
    aggregating = [name for name, channel in equations.observe.items() if channel.aggregates]
    for name in aggregating:
        is_given = exposure is not None and (SHARED in windows or name in windows)
        if is_given and isinstance(exposure, np.ndarray) and exposure.ndim == 3:
            is_given = not (exposure[..., data.setup.framing.channels.index(name)] == 0).any()
        if not is_given:
            raise DataError(
                f"Channel {name!r} aggregates over an exposure, but none was given. "
                "Pass exposure= (in a study file, under [data]), the length of each window: it is never guessed "
                "from the spacing."
            )
    if (count := sum(len(data.setup.schedule.windows_of(name).shares) for name in aggregating)) > MOST_ACCUMULATORS:
        raise DataError(
            f"The channels {quote(aggregating)} have {count} windows open at once, and the limit is "
            f"{MOST_ACCUMULATORS}. Keep fewer of their readings."
        )


def check_events(equations: Equations, data: Data) -> None:
    """Cells need not divide, but any other event that the data lack is taken for a slip."""
    events = data.setup.schedule.events
    for jump in (each for each in equations.jumps if each.name):
        if jump.name not in events and jump.name != DIVISION:
            raise DataError(
                f"The model has the event {jump.name!r}, but the data do not say when it happened."
                f"{suggest(jump.name, events)} Pass events={{{jump.name!r}: aj.Event(times, values)}}, or aj.Event([]) "
                "if it never did."
            )
        if jump.name in jump.names and jump.name in events and events[jump.name].value is None:
            raise DataError(
                f"{jump.text!r} uses the value of {jump.name!r}, but the data give it none. Pass "
                f"events={{{jump.name!r}: aj.Event(times, values)}}, with values=[] if it has no times."
            )
    kin = data.setup.schedule.kin
    if kin and (rows := len(kin.stores) * len(approximate_memory(equations).species)) > MOST_WAITING:
        raise DataError(
            f"In these lineages up to {len(kin.stores)} sisters wait at once, with {rows} states in all. The limit "
            f"is {MOST_WAITING}. Leave out the last generations, or the earliest, which parts a tree into several."
        )


def weigh_windows(equations: Equations, data: Data) -> Data:
    """The data, with a schedule that is cut wherever a channel's weight changes."""
    channels = [(name, each.weights) for name, each in equations.observe.items() if each.weights]
    return reframe(data, tuple((name, (data.channels or (name,)).index(name), weights) for name, weights in channels))


def bind(model: Model, data: Data) -> tuple[Equations, Float[Array | np.ndarray, "cells times channels"]]:
    """The model's equations with the data's constraints, and the data's values with the channels in their order.

    Those have a row for each unit: see `as_units`.
    """
    return _attach_data(unwrap(model), data)


def bind_with_numbers(model: Model, data: Data) -> tuple[Equations, Array | np.ndarray, Params]:
    """`bind`, for a model whose code may hold or close over tracers.

    Its numbers must be added to the parameters.
    """
    equations, numbers = renew_equations(_check_model(model), as_parameters=True)
    return *_attach_data(equations, data), numbers


def _attach_data(equations: Equations, data: Data) -> tuple[Equations, Array | np.ndarray]:
    values = _order_readings(equations, as_cells(data) if isinstance(data, Data) else data)
    for index, (name, channel) in enumerate(equations.observe.items() if isinstance(values, np.ndarray) else ()):
        if channel.noise and (low := values[..., index] < channel.noise.least_reading).any():
            cell, reading = np.argwhere(low)[0]
            raise DataError(
                f"Reading {reading + 1} of cell {as_cells(data).cells[cell]!r} is {values[cell, reading, index]:g}, "
                f"which the {type(channel.noise).__name__} noise of {name!r} cannot give. Mark it as missing, or "
                "choose another noise."
            )
    if pedigree := data.setup.framing.pedigree:
        return replace_fields(equations, has_lineages=True), join_by_lineage(pedigree, values)
    losses = [each.loss for each in data.constraints]
    return equations.constrain(losses) if losses else equations, values


def _order_readings(equations: Equations, data: Data) -> Float[Array | np.ndarray, "cells times channels"]:
    if not isinstance(data, Data):
        raise DataError(f"data must be an aj.Data(values, times) or come from aj.read, not {type(data).__name__}.")
    if not equations.channels and data.constraints and np.isnan(data.values).all():
        return data.values[..., :0]
    if not equations.channels:
        raise ModelError("The model has no channel. Say how it is read, as in observe={'light': aj.Integral('k*P')}.")
    check_inputs(equations, data.inputs)
    is_lone = data.channels is None and len(equations.channels) == 1
    if not is_lone and set(data.channels or ()) != set(equations.channels):
        found = quote(data.channels) if data.channels else "one without a name"
        raise DataError(
            f"The model's channels are {quote(equations.channels)}, but the data has {found}. "
            "Name them all: with aj.read, as columns={name: 'GFP*', ...} or, for a long table, "
            "value={name: column, ...}; "
            "with aj.Data, as a mapping, with NaN where a channel was not read. Of stacked tables, block={name: title} "
            "chooses some, and join='cells' takes them for groups of cells."
        )
    check_exposure(equations, data)
    check_events(equations, data)
    return data.values[..., [data.channels.index(x) for x in equations.channels]] if data.channels else data.values


def channel_order(equations: Equations, data: Data) -> list[int]:
    """Where each of the data's channels stands among the model's."""
    return [equations.channels.index(name) for name in data.channels or equations.channels]


def add_defaults(equations: Equations, params: Any, data: Data) -> dict[str, Any]:
    """An entry for every parameter that is not an input, in the model's order.

    Values by name follow the cells.
    """
    if not isinstance(params, Mapping):
        raise ModelError(
            f"params must map the names {quote(equations.parameters)} to values, not be a {type(params).__name__}."
        )
    needed = [name for name in equations.parameters if name not in data.inputs]
    grouped = [value for value in params.values() if hasattr(value, "by")]
    grouped += [getattr(value, part, None) for value in grouped for part in ("mean", "cv")]
    check_shared_labels(data, [*(set(needed) - set(params)), *(getattr(each, "by", None) for each in grouped)])
    defaults = dict(equations.kinetics.defaults)
    for name in params:
        if name in data.inputs:
            raise ModelError(f"{name!r} is both in params and an input of the data. Remove one of them.")
        if name in equations.species:
            raise ModelError(f"params[{name!r}] is a species. Its initial value belongs in the model's initial=.")
        if name not in needed and name not in defaults and not _is_part_of_one(name, params):
            raise ModelError(
                f"params[{name!r}] is not in the model.{suggest(name, needed)} Its parameters are {quote(needed, 30)}."
            )
    known = defaults | {name: _read_label(name, data) for name in list_labels_in_use(equations, params, data)}
    known |= params
    if missing := [name for name in needed if name not in known]:
        hint = _hint_at_misspelling(missing, equations, data)
        raise ModelError(
            f"No value was given for {quote(missing, 30)}.{hint} Add each to params, or pass it in inputs= "
            "as an aj.Input, or in labels= as a number for each cell."
        )
    return {name: _put_in_order(name, share_in_lineages(name, known[name], data), data.cells) for name in needed}


def list_labels_in_use(equations: Equations, params: Collection[str], data: Data) -> list[str]:
    """The numeric labels that give a parameter its values."""
    open_names = set(equations.parameters) - set(params) - set(data.inputs)
    return [name for name, column in data.labels.items() if name in open_names and column.dtype != object]


def _read_label(name: str, data: Data) -> np.ndarray:
    find_levels(data.labels, name, data.cells)  # which refuses a missing one
    column = data.labels[name].astype(float)
    return column[0] if (column == column[0]).all() else column


def _put_in_order(name: str, value: Any, cells: Sequence[str]) -> Any:
    """With plain arrays in place of pandas' and the like, which a prior's arguments may be too."""

    def has_index(part: Any) -> bool:
        return isinstance(part, Mapping) or hasattr(part, "to_numpy")

    if has_index(value):
        return check_value(name, value, cells)
    if not any(map(has_index, jax.tree.leaves(value))):
        return value
    return jax.tree.map(lambda leaf: check_value(name, leaf, cells) if has_index(leaf) else leaf, value)


def _hint_at_misspelling(missing: Collection[str], equations: Equations, data: Data) -> str:
    for name in missing:
        if name in data.labels:
            return f" The label {name!r} holds text, such as {data.labels[name][0]!r}, and an expression needs numbers."
        for kind, others in (("species", equations.species), ("label", data.labels)):
            for other in others:
                if other.casefold() == name.casefold():
                    return f" Is {name!r} the {kind} {other!r}? Capitals matter."
    unused = [name for name in data.inputs if name not in equations.parameters]
    return f" The model does not use the input(s) {quote(unused)}." if unused else ""


def _is_part_of_one(name: Any, parameters: Collection[str]) -> bool:
    """A fit's params hold `k_mean` and `d[control]` beside the cells' own values, and must be usable as they are."""
    whole, bracket, _ = str(name).partition("[")
    stem, _, suffix = whole.rpartition("_")
    return (suffix in ("mean", "cv") and stem in parameters) or (bool(bracket) and whole in parameters)


def check_value(name: str, value: Any, cells: int | Sequence[str]) -> Array:
    """`cells` are their names, or only their number where a value with names cannot be placed."""
    if not isinstance(cells, int | np.integer):
        value = match_cells(value, cells, f"params[{name!r}]", ModelError)
        cells = len(cells)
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


def check_values(
    equations: Equations, params: Any, data: Data, rng: np.random.Generator | None = None, may_be_traced: bool = False
) -> Params:
    """Every parameter as numbers. Given `rng`, a `Population` is drawn from."""
    values = {
        name: check_value(name, x._for_cells(name, data, rng) if hasattr(x, "_for_cells") else x, data.cells)
        for name, x in add_defaults(equations, params, data).items()
    }
    traced = [] if may_be_traced else [name for name, x in values.items() if isinstance(x, jax.core.Tracer)]
    if traced:
        raise ModelError(
            f"JAX is tracing the value of {quote(traced)}, which only aj.log_likelihood can take. Call this outside "
            "jit, grad and vmap."
        )
    return values
