"""Models as plain mappings of text, for study files and saved results, and data as plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.background import Background
from ..data.constraints import Constraint
from ..data.data import Data, annotate, as_argument, describe_kinship
from ..data.events import Event
from ..data.inputs import Input
from ..data.setup import Doubt
from ..errors import ModelError, quote, suggest
from ..model.channels import Average, Channel, Count, Integral, Snapshot
from ..model.model import Model, describe_start
from ..model.network import ReactionNetwork
from ..model.noise import Outliers
from ..model.noise.base import Noise
from ..model.parser import split_arguments
from ..model.sde import SDE
from ..modules import list_subclasses

_KINDS = {kind.__name__.lower(): kind for kind in (Integral, Average, Count, Snapshot)}


def check_keys(table: Any, where: str, allowed: tuple[str, ...], required: tuple[str, ...] = ()) -> None:
    if not isinstance(table, Mapping):
        raise ModelError(f"{where} must be a table of settings, not {table!r}.")
    for key in table:
        if key not in allowed:
            raise ModelError(f"{where} has no setting {key!r}.{suggest(key, allowed)} It takes {quote(allowed, 30)}.")
    if missing := [key for key in required if key not in table]:
        raise ModelError(f"{where} needs {quote(missing)}.")


def describe_model(model: Model) -> dict[str, Any] | None:
    """None for a model given as JAX code, which cannot be stored as text."""
    equations = model.equations
    if not equations.kinetics.is_typed:
        return None
    laws: dict[str, Any] = {"reactions": repr(model.dynamics)}
    if isinstance(model.dynamics, SDE):
        laws = dict(zip(("drift", "noise"), map(dict, model.dynamics.kinetics.texts), strict=True))
        laws |= {"events": "\n".join(jump.text for jump in equations.jumps)} if equations.jumps else {}
    observe = {name: _describe_channel(channel) for name, channel in equations.observe.items()}
    return laws | describe_start(equations) | {"observe": observe}


def _describe_channel(channel: Channel) -> dict[str, Any]:
    described: dict[str, Any] = {"kind": type(channel).__name__, "signal": channel.signal}
    if channel.noise is not None:
        described["noise"] = _describe_noise(channel.noise)
    if channel.weights:
        described["weights"] = list(channel.weights)
    return described


def _describe_noise(noise: Noise) -> str:
    arguments = (_describe_noise(noise.noise), *noise.settings[:2]) if isinstance(noise, Outliers) else noise.settings
    return f"{type(noise).__name__}({', '.join(arguments)})"


def build_model(description: Mapping[str, Any], dynamics: ReactionNetwork | None = None) -> Model:
    sources = ("reactions", "sbml", "antimony", "drift")
    check_keys(description, "[model]", (*sources, "noise", "events", "initial", "initial_sd", "observe"))
    if sum(key in description for key in sources) != 1 or ("noise" in description and "drift" not in description):
        raise ModelError(
            "[model] needs exactly one of reactions, sbml, antimony, or drift with its noise. A channel's noise goes "
            "under observe."
        )
    if "events" in description and "drift" not in description:
        raise ModelError("[model] events is for a model with drift. A network has its events among its reactions.")
    observe = description.get("observe", {})
    if not isinstance(observe, Mapping):
        raise ModelError("[model] observe must hold a table for each channel, such as [model.observe.light].")
    sde = (
        SDE(description["drift"], description.get("noise"), description.get("events"))
        if "drift" in description
        else None
    )
    laws = sde or dynamics or ReactionNetwork(description["reactions"])
    channels = {name: _build_channel(f"[model.observe.{name}]", each) for name, each in observe.items()}
    return Model(laws, initial=description.get("initial"), initial_sd=description.get("initial_sd"), observe=channels)


def _build_channel(where: str, description: Any) -> Channel:
    check_keys(description, where, ("kind", "signal", "noise", "weights"), required=("kind", "signal"))
    if str(description["kind"]).lower() not in _KINDS:
        raise ModelError(f"{where}: kind is 'Integral', 'Average', 'Count' or 'Snapshot', not {description['kind']!r}.")
    source = description.get("noise")
    noise = None if source is None else _build_noise(where, source)
    return _KINDS[description["kind"].lower()](description["signal"], noise, description.get("weights"))


def _build_noise(where: str, source: Any) -> Noise:
    name, opening, rest = str(source).strip().partition("(")
    kinds = list_subclasses(Noise)
    if name.strip() not in kinds or not opening or not rest.endswith(")"):
        raise ModelError(f'{where}: noise is one of {quote(sorted(kinds))}, written as "Normal(s)", not {source!r}.')
    kind = kinds[name.strip()]
    arguments: list[Any] = list(filter(str.strip, split_arguments(rest[:-1])))
    if kind is Outliers and arguments and not arguments[0].strip().startswith("Outliers"):
        arguments[0] = _build_noise(where, arguments[0])
    try:
        return kind(*arguments)
    except TypeError:
        raise ModelError(f"{where}: {source!r} has the wrong number of arguments.") from None


def describe_data(data: Data) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What is text, and what is numbers."""
    arrays = {"values": data.values, **data.setup.windows._asdict()}
    for index, signal in enumerate(data.inputs.values()):
        arrays |= {f"input_{index}_times": signal.times, f"input_{index}_values": signal.values}
    if data.setup.background is not None:
        arrays |= {f"background_{name}": array for name, array in data.setup.background._asdict().items()}
    inputs = [[name, signal.interpolation] for name, signal in data.inputs.items()]
    for index, each in enumerate(data.constraints):
        arrays |= {f"constraint_{index}_start": each.start, f"constraint_{index}_end": each.end}
    constraints = [[each.loss, each.steps] for each in data.constraints]
    texts: dict[str, Any] = {"cells": tuple(data.cells), "channels": data.channels, "inputs": inputs}
    texts |= {"constraints": constraints, "notes": tuple(data.setup.notes), "doubts": tuple(data.doubts)}
    texts["labels"] = tuple((name, tuple(column)) for name, column in data.setup.labels.items())
    if data.overlap:  # only then, so that other data keep their checkpoints' fingerprint
        texts["overlap"] = True
    if data.events:
        texts["events"] = list(data.events)
    for index, event in enumerate(data.events.values()):
        arrays |= {f"event_{index}_times": event.times, f"event_{index}_values": event.values}
    texts |= {key: list(each.items()) for key, each in describe_kinship(data, data.cells).items()}
    return texts, {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def build_data(texts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Data:
    values, channels = arrays["values"], texts["channels"]
    data = Data(
        dict(zip(channels, np.moveaxis(values, 2, 0), strict=True)) if channels else values,
        arrays["times"],
        exposure=as_argument(arrays.get("exposure")),
        start=dict(texts["start"]) if "parents" in texts else arrays["start"],
        parents=dict(texts["parents"]) if "parents" in texts else None,
        events={
            name: Event(arrays[f"event_{index}_times"], arrays.get(f"event_{index}_values"))
            for index, name in enumerate(texts.get("events", ()))
        },
        inputs={
            name: Input(arrays[f"input_{index}_times"], arrays[f"input_{index}_values"], interpolation)
            for index, (name, interpolation) in enumerate(texts["inputs"])
        },
        constraints=[
            Constraint(loss, arrays[f"constraint_{index}_start"], arrays[f"constraint_{index}_end"], steps=steps)
            for index, (loss, steps) in enumerate(texts["constraints"])
        ],
        cells=texts["cells"],
        labels=dict(texts.get("labels", ())),
        overlap=texts.get("overlap", False),
    )
    has_background = "background_levels" in arrays
    background = Background(*(arrays[f"background_{name}"] for name in Background._fields)) if has_background else None
    if "doubts" not in texts:
        return annotate(data, background, [_upgrade_note(note, data.cells) for note in texts["notes"]])
    return annotate(data, background, [*texts["notes"], *(Doubt(*each) for each in texts["doubts"])])


def _upgrade_note(note: str, cells: tuple[str, ...]) -> str | Doubt:
    """Version 1 told doubts from other notes by how they began."""
    if note.startswith("no background on "):
        return Doubt(None, note)
    about = (cell for cell in cells if note.startswith(f"in doubt: {cell!r}"))
    return next((Doubt(cell, note.removeprefix("in doubt: ")) for cell in about), note)
