"""The study file: a model, its data and its priors, in TOML. Paths in it are relative to its own folder."""

import contextlib
import functools
import inspect
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.combine import combine
from ..data.constraints import Constraint
from ..data.data import Data
from ..data.events import Event
from ..data.inputs import Input
from ..data.names import default_names, unique_names
from ..errors import DataError, ModelError, quote, warn
from ..inference.density.problem import Problem
from ..inference.results.derived import Quantities
from ..io.descriptions import build_model, check_keys
from ..io.plate_map import read_plate_map
from ..io.read import read
from ..io.tables.sources import read_file
from ..io.tables.text import decode_text
from ..methods.method import Method
from ..model.model import Model
from ..model.network import ReactionNetwork
from ..modules import list_subclasses
from .priors import parse_parameter

FORMAT_VERSION = 1
_LARGEST = 2_000_000
_SECTIONS = (
    "version",
    "model",
    "data",
    "inputs",
    "constraints",
    "params",
    "derived",
    "report",
    "method",
    "fit",
    "sample",
    "simulate",
    "design",
)


def _keywords(function: Callable[..., Any], *excluded: str) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(each.name for each in parameters if each.default is not each.empty and each.name not in excluded)


def _do_arithmetic(table: dict[str, Any]) -> dict[str, Any]:
    """Times may be written as "1/60". Other text is left for the setting's own check to refuse."""
    timed = {"time_scale", "exposure", "start", "interval"}
    return {key: work_out(key, value) if key in timed else value for key, value in table.items()}


def work_out(key: str, value: Any) -> Any:
    """A list or a table holds an entry for each cell."""
    if isinstance(value, dict):
        return {cell: work_out(key, each) for cell, each in value.items()}
    if isinstance(value, list):
        return [work_out(key, each) for each in value]
    with contextlib.suppress(ModelError):
        if isinstance(number := parse_parameter(key, value), float):
            return number
    return value


class Study:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.text, _ = decode_text(read_file(path))
            if len(self.text) > _LARGEST:
                raise DataError(f"it is longer than the limit of {_LARGEST:,} characters.")
            self.tables = tomllib.loads(self.text.replace("\u00a0", " "))
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
        except (ValueError, RecursionError) as error:
            hint = " In a Windows path, write / for each backslash." if "\\" in self.text else ""
            hint += " Use straight quotation marks." if set(self.text) & set("\u201c\u201d\u2018\u2019") else ""
            hint = hint or ' Priors, names and arithmetic need quotation marks, as in "Beta(2, 2)" or "1/60".'
            raise ModelError(f"{path} is not valid TOML: {error}.{hint}") from None
        check_keys(self.tables, str(path), _SECTIONS)
        if self.tables.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise ModelError(
                f"{path} has version = {self.tables['version']!r}, but this release reads version = {FORMAT_VERSION}."
            )

    def section(
        self, name: str, allowed: tuple[str, ...] | None = None, required: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        return self._check_table(self.tables.get(name, {}), name, allowed, required)

    def _check_table(
        self, table: Any, name: str, allowed: tuple[str, ...] | None, required: tuple[str, ...]
    ) -> dict[str, Any]:
        check_keys(
            table, f"[{name}]", tuple(table) if allowed is None and isinstance(table, dict) else allowed or (), required
        )
        for key, value in table.items():
            if (
                name not in ("params", "derived")
                and key in ("pooled", "averaged", "ignore_aggregation", "rhythm", "figures", "overlap")
                and not isinstance(value, bool)
            ):
                raise ModelError(f"[{name}] {key} must be true or false, without quotation marks, not {value!r}.")
        return _do_arithmetic(table) if name in ("data", "simulate") else dict(table)

    def options(self, name: str, verb: Callable[..., Any], *more: str) -> dict[str, Any]:
        return self.section(name, (*_keywords(verb, "method", "progress", "checkpoint"), *more))

    def file(self, where: str, name: Any) -> Path:
        if not isinstance(name, str):
            raise ModelError(f"{where} must be a file's name in quotation marks, not {name!r}.")
        return self.path.parent / Path(name.replace("\\", "/")).expanduser()

    @functools.cached_property
    def model(self) -> Model:
        table = self.section("model")
        ignores = table.pop("ignore_aggregation", False)
        network = ReactionNetwork.from_sbml(self.file("[model] sbml", table["sbml"])) if "sbml" in table else None
        if "antimony" in table:
            network = ReactionNetwork.from_antimony(table["antimony"])
        model = build_model(table, network)
        return model.ignoring_aggregation() if ignores else model

    def inputs(self, cells: Callable[[], Sequence[str]] | None = None) -> dict[str, Input]:
        """`cells` finds the names of the data's cells, where there are data."""
        return {name: self._input(f"[inputs.{name}]", table, cells) for name, table in self.section("inputs").items()}

    def _input(self, where: str, table: Any, cells: Callable[[], Sequence[str]] | None) -> Input:
        from_file = isinstance(table, dict) and "file" in table
        allowed = ("file", "columns", "time", "time_scale", "sheet") if from_file else ("times", "values")
        check_keys(table, where, (*allowed, "interpolation"), () if from_file else allowed)
        table = _do_arithmetic(table)
        if not from_file:
            return Input(**table)
        signal = read(self.file(where, table["file"]), **{key: table[key] for key in allowed[1:] if key in table})
        parts: list[Any] = [signal.times, signal.values[..., 0]]
        if len(signal) > 1 and (cells is None or set(signal.cells) & set(cells())):
            parts = [dict(zip(signal.cells, part, strict=True)) for part in parts]
        elif len(signal) > 1 and signal.cells != default_names(len(signal)):
            warn(
                f"{where} has columns {quote(signal.cells)}, which name none of the data's cells, so they were "
                "matched by position. Give each column its cell's name."
            )
        return Input(parts[0], parts[1], table.get("interpolation", "step"))

    @property
    def constraints(self) -> list[Constraint]:
        tables = self.tables.get("constraints", [])
        tables = tables if isinstance(tables, list) else [tables]
        for table in tables:
            check_keys(table, "[[constraints]]", ("loss", "start", "end", "steps"), ("loss", "start", "end"))
        return [Constraint(**table) for table in tables]

    @property
    def _sources(self) -> list[Any]:
        tables = self.tables.get("data", {})
        return tables if isinstance(tables, list) and tables else [tables]

    @functools.cached_property
    def data(self) -> Data:
        """Of several files, each is named by its stem where the cells' names would clash."""
        parts = [self._read(table) for table in self._sources]
        stems = unique_names(Path(table["file"]).stem for table in self._sources)
        return combine(dict(zip(stems, parts, strict=True)), label=None) if parts[1:] else parts[0]

    def _read(self, table: Any) -> Data:
        allowed = ("file", "cells", "subtract_background", "averaged", *_keywords(read, "inputs", "constraints"))
        table = self._check_table(table, "data", allowed, ("file",))
        cells, subtract, averaged = (table.pop(key, False) for key in ("cells", "subtract_background", "averaged"))
        path = self.file("[data] file", table.pop("file"))
        labels = table.pop("labels", [])
        table["events"] = _read_events("[data]", table.get("events", {}))
        inputs = self.inputs(functools.cache(lambda: read(path, **table).cells))
        data = read(path, inputs=inputs, constraints=self.constraints, **table)
        try:
            for each in labels if isinstance(labels, list) else [labels]:
                data = data.labelled(
                    each if isinstance(each, dict) else read_plate_map(self.file("[data] labels", each), data.cells)
                )
            if cells is not False:
                everyone = set(data.cells)
                data = data[cells]
                if firsts := [name for name in data.cells if f"{name} (2)" in everyone - set(data.cells)]:
                    warn(f"[data] cells takes only the first cell named {quote(firsts)}. For all, use columns.")
            data = data if subtract is False else data.subtract_background(None if subtract is True else subtract)
            return data.averaged() if averaged else data
        except DataError as error:
            raise DataError(f"{path}: {error}") from None

    @functools.cached_property
    def derived(self) -> dict[str, Any]:
        """They are checked at once, so that a slip does not wait for the end of a long run."""
        if expressions := self.section("derived"):
            Quantities(Problem.of(self.model, self.data, self.params, self.method, True, 0), expressions)
        return expressions

    @property
    def report(self) -> dict[str, Any]:
        return self.section("report", ("title", "rhythm", "figures"))

    @property
    def params(self) -> dict[str, Any]:
        return {name: parse_parameter(name, value) for name, value in self.section("params").items()}

    @property
    def method(self) -> Method:
        table = self.section("method")
        known = list_subclasses(Method)
        name = table.pop("name", "LNA")
        if not isinstance(name, str) or name not in known:
            raise ModelError(f"[method] name must be one of {quote(known)}, not {name!r}.")
        parameters = {key: each for key, each in inspect.signature(known[name]).parameters.items() if key != "solver"}
        required = tuple(key for key, x in parameters.items() if x.default is x.empty)
        check_keys(table, f"[method] {name}", tuple(parameters), required)
        return known[name](**table)

    def simulation(self, simulate: Callable[..., Any]) -> dict[str, Any]:
        """The arguments of `simulate`. Its own params stand in for the priors."""
        table = self.section("simulate", ("times", "params", *_keywords(simulate, "inputs")), ("times",))
        own = table.pop("params", {})
        check_keys(own, "[simulate.params]", self.model.parameters)
        times = table["times"]
        is_by_channel = isinstance(times, dict) and times and times.keys() <= set(self.model.channels)
        table["times"] = (
            {name: _read_times(each) for name, each in times.items()} if is_by_channel else _read_times(times)
        )
        params = self.params | {name: parse_parameter(name, value) for name, value in own.items()}
        table["cycle"] = parse_parameter("cycle", table.get("cycle"))
        return {**table, **self.read_timing(table), "params": params, "inputs": self.inputs()}

    def read_timing(self, table: dict[str, Any]) -> dict[str, Any]:
        """The windows and events of [simulate], and otherwise those of [data]."""
        source = self._check_table(self._sources[0], "data", None, ())
        listed = _read_events("[data]", source.get("events", {}))
        events = {name: each for name, each in listed.items() if isinstance(each, Event)}
        events |= _read_events("[simulate]", table.get("events", {}))
        return {key: value for key, value in (source | table).items() if key in ("exposure", "overlap")} | {
            "events": events
        }


def _read_events(where: str, events: Any) -> dict[str, Any]:
    """Each is a column, or a table of its times and values."""
    check_keys(events, f"{where} events", tuple(events) if isinstance(events, dict) else ())
    tables = {name: each for name, each in events.items() if isinstance(each, dict)}
    for name, table in tables.items():
        check_keys(table, f"{where} events.{name}", ("times", "values"), ("times",))
    return events | {name: Event(**table) for name, table in tables.items()}


def _read_times(times: Any) -> Any:
    """A list, or a table of the first, the last and their count."""
    if not isinstance(times, dict):
        return times
    check_keys(times, "[simulate] times", ("first", "last", "count"), ("first", "last", "count"))
    first, last, count = (times[key] for key in ("first", "last", "count"))
    are_numbers = all(isinstance(x, int | float) and abs(x) < 1e300 for x in (first, last))
    if not isinstance(count, int) or not 0 < count <= 1_000_000 or not are_numbers:
        raise ModelError("[simulate] times needs numbers for first and last, and a count from 1 to a million.")
    return np.linspace(first, last, count)
