"""Saving and loading fits and posteriors. docs/results.md describes the file."""

import importlib.metadata
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ...data.lineages import as_cells, as_units
from ...errors import DataError, warn
from ...io.descriptions import build_data, build_model, describe_data, describe_model
from ...io.files import PathLike
from ...io.netcdf import Group, read_result, write_result
from ...model.wholes import Template
from ..density.problem import Problem
from ..density.wholes import NO_WHOLES, Wholes
from .encoding import Unstored, decode, encode

_SAMPLE_AXES = ("chain", "draw")


def version() -> str:
    try:
        return importlib.metadata.version("aggjax")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def describe_problem(problem: Problem) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    labels, arrays = describe_data(as_cells(problem.data))
    is_coded = isinstance(problem.model, Unstored)
    record = {
        "model": None if is_coded else describe_model(problem.model),
        "model_text": problem.model.description if is_coded else repr(problem.model),  # type: ignore[attr-defined]
        "data": labels,
        "params": {name: encode(value) for name, value in problem.params.items()},
        "method": encode(problem.method),
        "pooled": problem.pooled,
        "seed": problem.seed,
    }
    if problem.wholes.given:
        record["wholes"] = encode(problem.wholes.given)
        record["templates"] = encode({each.name: each.example for each in problem.wholes.templates})
    return record, arrays


def _variable(name: str, unit: str) -> str:
    """A parameter may be called what an axis is, and a level may hold what netCDF takes for a path."""
    name = re.sub(r"[%/\x00-\x1f]", lambda found: f"%{ord(found[0]):02X}", name)
    return f"{name} (parameter)" if name in (*_SAMPLE_AXES, "cell", unit) else name


def save_result(
    path: PathLike,
    kind: str,
    problem: Problem,
    details: Mapping[str, Any],
    groups: Mapping[str, Mapping[str, Any]],
    sampled: Collection[str] = (),
) -> None:
    """Each array of `groups` may end in an axis for the units. Those in `sampled` begin with (chains, draws)."""
    record, arrays = describe_problem(problem)
    data = as_cells(problem.data)
    unit = "cell" if data is problem.data else "lineage"
    laid_out = dict[str, Group]()
    labels: dict[str, Any] = {"cell": data.cells, unit: problem.data.cells, "channel": data.channels or ("reading",)}
    labels["time_index"] = np.arange(data.values.shape[1])
    entries = set(problem.wholes.entries)
    for title, group in groups.items():
        axes = (*_SAMPLE_AXES, unit) if title in sampled else (unit,)
        plain = {name: value for name, value in group.items() if name not in entries}
        laid_out[title] = {_variable(name, unit): (axes[: np.ndim(value)], value) for name, value in plain.items()}
        for leaf, array in problem.wholes.stack(group).items():
            own = (f"{_variable(leaf, unit)}_dim_{index}" for index in range(array.ndim - len(axes) + 1))
            laid_out[title][_variable(leaf, unit)] = (*axes[:-1], *own), array  # type: ignore[index]
        for value in group.values() if title in sampled else ():
            labels |= dict(zip(_SAMPLE_AXES, map(np.arange, np.shape(value)), strict=False))
    laid_out["observed_data"] = {"values": (("cell", "time_index", "channel"), arrays.pop("values"))}
    laid_out["constant_data"] = {
        name: (tuple(f"{name}_dim_{i}" for i in range(x.ndim)), x) for name, x in arrays.items()
    }
    order = {title.rpartition("/")[2]: list(group) for title, group in groups.items()}
    write_result(
        path, {"kind": kind, "aggjax": version(), **record, "order": order, "details": dict(details)}, laid_out, labels
    )


def _warn_if_split(path: PathLike, described: Mapping[str, Any] | None, problem: Problem) -> None:
    """A stored network has no net rate left to split, unless an earlier release stored it."""
    stored = (described or {}).get("reactions")
    if stored and stored.count("->") < repr(problem.model.dynamics).count("->"):
        warn(
            f"{os.fspath(path)} was made with a net rate that lacked its noise. Its model is read with a reaction for "
            "each direction, but its estimates are as stored: fit it again."
        )


def _restore_wholes(record: Mapping[str, Any]) -> Wholes:
    if "wholes" not in record:
        return NO_WHOLES
    return Wholes(decode(record["wholes"]), tuple(Template(*each) for each in decode(record["templates"]).items()))


def load_result(path: PathLike) -> tuple[str, Problem, dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    record, stored = read_result(path)
    try:
        problem = Problem(
            build_model(record["model"]) if record["model"] else Unstored(record["model_text"]),  # type: ignore[arg-type]
            as_units(build_data(record["data"], stored["observed_data"] | stored["constant_data"])),
            {name: decode(value) for name, value in record["params"].items()},
            decode(record["method"]),
            record["pooled"],
            record["seed"],
            _restore_wholes(record),
        )
        unit = "lineage" if "parents" in record["data"] else "cell"
        leaves = {leaf: _variable(leaf, unit) for each in problem.wholes.templates for leaf in each.shapes}
        groups = {}
        for title, names in record["order"].items():
            own = stored.get(title, {})
            entries = problem.wholes.unstack({leaf: own[key] for leaf, key in leaves.items() if key in own})
            groups[title] = {name: entries[name] if name in entries else own[_variable(name, unit)] for name in names}
        _warn_if_split(path, record["model"], problem)
        return record["kind"], problem, record["details"], groups
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{os.fspath(path)} is damaged or incomplete: {error!r}.") from error
