"""Priors and methods as JSON, by the name of their class and its arguments. Nothing is pickled or evaluated."""

import dataclasses
import importlib
import inspect
from typing import Any

import jax
import numpy as np

from ...errors import DataError
from ...methods.method import Method
from ...model.wholes import Shared, is_whole, name_leaves
from ...modules import list_subclasses
from ..density.parameters import ByGroup, Free, PerCell, Population

_ATTRIBUTES = {"base_distribution": "base_dist"}
# The module whose classes may be named, and their base class.
_FOREIGN_REGISTRIES = {
    "distribution": ("numpyro.distributions", "Distribution"),
    "transform": ("numpyro.distributions.transforms", "Transform"),
    "constraint": ("numpyro.distributions.constraints", "Constraint"),
    "solver": ("diffrax", "AbstractSolver"),
}


@dataclasses.dataclass(frozen=True)
class Unstored:
    """Stands where a result had something of the user's own making."""

    description: str


def _list_classes(registry: str) -> dict[str, Any]:
    """One registry at a time, since diffrax takes a second to import."""
    if registry == "aggjax":
        return {each.__name__: each for each in (Free, PerCell, Population, ByGroup)} | list_subclasses(Method)
    module, base = _FOREIGN_REGISTRIES[registry]
    found = vars(importlib.import_module(module))
    return {name: each for name, each in found.items() if isinstance(each, type) and issubclass(each, found[base])}


def encode(value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return {"array": np.asarray(value).tolist()} if value.ndim else value.item()
    if isinstance(value, list | tuple):
        return {type(value).__name__: [encode(each) for each in value]}
    if isinstance(value, dict):
        return {"dict": {str(key): encode(each) for key, each in value.items()}}
    if is_whole(value):
        return {"shared": _encode_whole(value)}
    name = type(value).__name__
    registry = next(
        (key for key in ("aggjax", *_FOREIGN_REGISTRIES) if _list_classes(key).get(name) is type(value)), None
    )
    try:
        if registry is not None:
            arguments = {} if registry == "solver" else {key: encode(each) for key, each in _arguments(value).items()}
            record = {"from": registry, "class": name, "arguments": arguments}
            if _is_same(decode(record), value):
                return record
    except (AttributeError, TypeError, ValueError, AssertionError):
        pass
    return {"unstored": value.description if isinstance(value, Unstored) else name}


def _encode_whole(value: Any) -> Any:
    """Arrays in lists, tuples and dicts keep their form. Of a module, only its floats are kept, by their paths."""
    if isinstance(value, Shared):
        record = encode(value.value)
        forms = set(map(jax.tree.structure, (decode(record), value.value)))
        if len(forms) == 1 and "unstored" not in str(record):
            return record
    return encode({path.removeprefix("."): array for path, array in name_leaves("", value).items()})


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, Method):
        return value.arguments
    parameters = inspect.signature(type(value).__init__).parameters.values()
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)][1:]
    if isinstance(value, Population) and value.by is None:  # as checkpoints of version 1 have it
        names.remove("by")
    return {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in names if name != "validate_args"}


def _is_same(rebuilt: Any, original: Any) -> bool:
    ours = jax.tree.leaves(rebuilt)
    theirs = jax.tree.leaves(original)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def decode(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    if "unstored" in record:
        return Unstored(record["unstored"])
    if "shared" in record:
        return Shared(decode(record["shared"]))
    if "array" in record:
        return np.array(record["array"])
    if "dict" in record:
        return {key: decode(each) for key, each in record["dict"].items()}
    for container in (list, tuple):
        if container.__name__ in record:
            return container(map(decode, record[container.__name__]))
    kind = _list_classes(record["from"]).get(record["class"])
    if kind is None:
        raise DataError(f"it names {record['class']!r}, which this installation does not have")
    return kind(**{name: decode(each) for name, each in record["arguments"].items()})
