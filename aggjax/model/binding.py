"""Matching a model with its data and parameter values, before anything is traced."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..data.accumulators import MOST_ACCUMULATORS
from ..data.arrays import unmask
from ..data.data import Data
from ..data.events import DIVISION
from ..data.inputs import Input
from ..data.labels import find_levels, has_numbers
from ..data.lineages import as_cells, as_units, check_shared_labels, join_by_lineage, share_in_lineages
from ..data.names import match_cells, names_of
from ..data.replanning import reframe, update_inputs
from ..data.schedule import SHARED
from ..errors import DataError, ModelError, quote, suggest, warn
from ..modules import replace_fields
from ..tracers import is_traced
from .equations import Equations, list_functions
from .memory import approximate_memory
from .model import Model, fill_in_wholes, renew_equations
from .wholes import is_whole

# Each value is a scalar, or has one entry for each cell.
Params = dict[str, Array]

MOST_WAITING = 48  # states. A Gaussian filter's work, and its compiling, grow as the square of their number.


def check_model_type(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"model must be an aj.Model(dynamics, initial=..., observe=...), not {type(model).__name__}.")
    return model


def check_data(data: Any) -> Data:
    if not isinstance(data, Data):
        raise DataError(f"data must be an aj.Data(values, times) or come from aj.read, not {type(data).__name__}.")
    if np.ndim(data.values) != 3:
        raise DataError(
            "These are several datasets, stacked. Map over them with jax.vmap, or take one with jax.tree.map."
        )
    return data


def unwrap(model: Any) -> Equations:
    equations, traced = renew_equations(check_model_type(model))
    if traced:
        raise ModelError(
            "The model holds or closes over a value that JAX is tracing, which this cannot take. Call it outside jit, "
            "grad and vmap, which take aj.log_likelihood, aj.filter, aj.smooth, aj.moments and aj.simulate."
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
        if is_given and exposure is not None and exposure.ndim == 3 and not is_traced(exposure):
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
    """The data, with a schedule that is cut wherever a channel's weight changes, and has the inputs as they are."""
    channels = [(name, each.weights) for name, each in equations.observe.items() if each.weights]
    weights = tuple((name, (data.channels or (name,)).index(name), own) for name, own in channels)
    return update_inputs(reframe(data, weights))


def bind(model: Model, data: Data) -> tuple[Equations, Float[Array | np.ndarray, "cells times channels"]]:
    """The model's equations with the data's constraints, and the data's values with the channels in their order.

    Those have a row for each unit: see `as_units`.
    """
    return _attach_data(unwrap(model), data)


def take_wholes(model: Model, params: Any) -> tuple[Model, Any]:
    """The model with the known whole values among `params` filled in, and the other values."""
    check_model_type(model)
    wholes = {name: x for name, x in params.items() if is_whole(x)} if isinstance(params, Mapping) else {}
    if not wholes:
        return model, params
    return fill_in_wholes(model, wholes), {name: value for name, value in params.items() if name not in wholes}


def check_vectors(model: Model, params: Any) -> None:
    """For a user's own `params`, once the wholes are taken. A plain vector there has one value for each cell."""
    laws = list_functions(model.dynamics.kinetics).values()
    for name, value in params.items() if laws and isinstance(params, Mapping) else ():
        length = len(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1 else 0
        if length < 2 or names_of(value) is not None:
            continue
        uses = {law.try_vector(name, length) for law in laws if name in law.names and law.shape is not None}
        advice = (
            "To pass it whole, write aj.Shared(value). For one value in each cell, give a Series or a mapping by the "
            "cells' names."
        )
        if "mix" in uses and None not in uses:
            raise ModelError(f"params[{name!r}] is a vector, which the model's function would use whole. {advice}")
        if uses == {"apart"}:
            warn(f"params[{name!r}] is taken to have a value for each cell, but it would also fit whole. {advice}")


def bind_values(
    model: Model,
    data: Data,
    params: Any,
    most_scalars: float,
    check: Callable[[Equations], Any],
    is_users_own: bool = True,
    is_read: bool = True,
) -> tuple[Equations, Array | np.ndarray, Params]:
    """`bind`, and every parameter as numbers, for verbs that JAX can trace.

    See `Function.freeze` for `most_scalars`. `check` may refuse the model before the values are looked at. Unless
    `is_read`, the data are of one cell that has no channels.
    """
    model, params = take_wholes(model, params)
    equations, numbers = renew_equations(model, most_scalars, lifts_noise=True)
    if is_read:
        equations, readings = _attach_data(equations, data)
    else:
        check_events(equations, data)
        check_inputs(equations, data.inputs)
        readings = np.full((1, 1, len(equations.channels)), np.nan)
    check(equations)
    values = check_values(equations, params, as_units(data))
    if is_users_own:
        check_vectors(model, params)
    return equations, readings, values | numbers


def _attach_data(equations: Equations, data: Data) -> tuple[Equations, Array | np.ndarray]:
    values = _order_readings(equations, as_cells(check_data(data)))
    for index, (name, channel) in enumerate(equations.observe.items() if not is_traced(values, data.cells) else ()):
        if channel.noise and (low := np.asarray(values)[..., index] < channel.noise.least_reading).any():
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
    return [name for name, column in data.labels.items() if name in open_names and has_numbers(column)]


def _read_label(name: str, data: Data) -> np.ndarray:
    if is_traced(data.setup.labels):
        return data.labels[name].astype(float)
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
            example = "" if is_traced(data.labels) else f", such as {data.labels[name][0]!r}"
            return f" The label {name!r} holds text{example}, and an expression needs numbers."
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
            is_of_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
            value = jnp.asarray(value) if is_of_jax else np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"params[{name!r}] must be a number, or one number for each cell. {advice}") from None
    if value.shape not in ((), (cells,)):
        raise ModelError(
            f"params[{name!r}] has shape {value.shape}. Give one number, or one for each of {cells} cell(s). A model "
            "from_function takes an array whole as aj.Shared(value)."
        )
    return value.astype(jnp.result_type(float))


def check_values(equations: Equations, params: Any, data: Data, rng: np.random.Generator | None = None) -> Params:
    """Every parameter as numbers. Given `rng`, a `Population` is drawn from."""
    return {
        name: check_value(name, x._for_cells(name, data, rng) if hasattr(x, "_for_cells") else x, data.cells)
        for name, x in add_defaults(equations, params, data).items()
    }
