"""What each subcommand does. The arguments are parsed in aggjax_command, which needs no JAX."""

import argparse
import csv
import importlib.resources
import io
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..data.arrays import as_floats
from ..data.names import Names, match_rows
from ..errors import DataError, InferenceWarning, ModelError, quote
from ..inference.density.groups import expand_params
from ..inference.fit import Fit, fit
from ..inference.posterior import Posterior, is_cut_short
from ..inference.results.tables import show_table
from ..inference.sample import sample
from ..inference.trust.check import find_unclear, word_unclear
from ..io.files import write_file
from ..io.read import read
from ..io.tables.guards import SEPARATOR, add_guards
from ..methods.method import check_method
from ..model.binding import bind
from ..model.model import show_model
from ..model.oversights import warn_of_oversights
from ..report.markup import format_number
from ..report.page import tabulate, write_page
from ..simulation.simulate import simulate
from .study import Study

if TYPE_CHECKING:
    import pandas as pd

_INTERRUPTED = 130


def run(arguments: argparse.Namespace) -> int:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may hold letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InferenceWarning)
        warnings.filterwarnings("always", "aggjax's native engine")
        warnings.showwarning = show
        try:
            return _COMMANDS[arguments.command](arguments) or 0
        except BrokenPipeError:  # the reader, such as head, has seen enough
            return 1
        except (DataError, ModelError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1


def _use_compilation_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", os.path.join(home, "aggjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _inspect(arguments: argparse.Namespace) -> None:
    options = {
        name: value for name, value in vars(arguments).items() if name not in ("command", "data") and value is not None
    }
    if arguments.data.suffix.lower() == ".toml":
        if options:
            flags = quote(f"--{name.replace('_', '-')}" for name in options)
            raise DataError(f"{flags} cannot be used with a study file. Write each setting in it, under [data].")
        study = Study(arguments.data)
        params = [f"  {name} = {value}" for name, value in study.section("params").items()]
        print(show_model(study.model, study.data.inputs), study.data, "Params", *params, sep="\n")
        print(*(f"  derived: {name} = {text}\n" for name, text in study.derived.items()), sep="", end="")
        equations, _ = bind(study.model, study.data)
        expand_params(equations, study.params, study.data)
        check_method(study.method, equations)
        study.options("fit", fit)
        study.options("sample", sample)
        _ = study.report
        if "simulate" in study.tables:
            study.simulation(simulate)
        warn_of_oversights(study.model, study.data)
        return
    options |= {name: options[name][0] for name in ("value", "block") if len(options.get(name, ())) == 1}
    print(read(arguments.data, **options))


def _folder(arguments: argparse.Namespace) -> Path:
    folder = arguments.out or arguments.study.with_name(f"{arguments.study.stem}-{arguments.command}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _fit(arguments: argparse.Namespace) -> None:
    _use_compilation_cache()
    study = Study(arguments.study)
    given, _ = (study.model, study.data, study.params), (study.derived, study.report)
    options = study.options("fit", fit)
    folder = _folder(arguments)
    _write_result(study, fit(*given, method=study.method, **options), folder / "fit.nc")


def _sample(arguments: argparse.Namespace) -> int:
    _use_compilation_cache()
    study = Study(arguments.study)
    given, _ = (study.model, study.data, study.params), (study.derived, study.report)
    options = study.options("sample", sample)
    checkpoint = _folder(arguments) / "checkpoint.npz"
    if arguments.restart:
        checkpoint.unlink(missing_ok=True)
    posterior = sample(*given, method=study.method, progress=sys.stderr.isatty(), checkpoint=checkpoint, **options)
    _write_result(study, posterior, checkpoint.with_name("posterior.nc"))
    if is_cut_short(posterior):
        print("Interrupted. Run the same command to go on from here.", file=sys.stderr)
        return _INTERRUPTED
    checkpoint.unlink(missing_ok=True)
    return 0


def _write_result(study: Study, result: Fit | Posterior, path: Path) -> None:
    result.save(path)  # first, so that nothing is lost if a figure fails
    tables = tabulate(result, study.derived, study.report.get("rhythm"))
    for name in ("summary", "derived", "rhythm"):
        path.with_name(f"{name}.csv").unlink(missing_ok=True)
    for name, table in tables.items():
        _write_table(table.reset_index(), path.with_name(f"{name}.csv"))
        print(show_table(table, format_number), end="\n\n", flush=True)
    if result.checks.empty:
        print("The method's bias and the model's fit were not checked.")
    elif find_unclear(result.checks).any():
        print(word_unclear(result.checks))
    title, figures = study.report.get("title", study.path.stem), study.report.get("figures", True)
    write_page(result, path.with_name("report.html"), tables, title, figures, study.text)
    files = ["report.html", *["report-figures"] * figures, *(f"{name}.csv" for name in tables)]
    print(f"Wrote {', '.join(files)} and {path.name} in {path.parent}")


def _write_table(table: "pd.DataFrame", path: Path) -> None:
    """Names stay text in a spreadsheet, whichever delimiter it takes the file to have."""
    header = [add_guards(name, place == 0) for place, name in enumerate(table.columns)]
    table, texts = table.set_axis(range(len(header)), axis=1), set(header)
    for place in (place for place in table if table[place].dtype.kind not in "fiub"):
        table[place] = [add_guards(entry, place == 0) if isinstance(entry, str) else entry for entry in table[place]]
        texts.update(table[place])
    needs_quotes = any(isinstance(text, str) and SEPARATOR.search(text) for text in texts)
    quoting: Any = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    write_file(path, table.to_csv(index=False, header=header, quoting=quoting).encode("utf-8"))


def _long_table(cells: Names, times: np.ndarray, values: np.ndarray, names: Names, labels: Any = ()) -> "pd.DataFrame":
    import pandas as pd

    own = pd.DataFrame([*zip(cells, *dict(labels).values(), strict=True)], columns=["cell", *labels])
    stamps = np.broadcast_to(times, values.shape[:2]).reshape(-1, 1)
    numbers = pd.DataFrame(np.c_[stamps, values.reshape(len(stamps), -1)], columns=["time", *names])
    table = pd.concat([own.iloc[own.index.repeat(values.shape[1])].reset_index(drop=True), numbers], axis=1)
    return table[~np.isnan(stamps[:, 0])]


def _simulate(arguments: argparse.Namespace) -> None:
    import pandas as pd

    _use_compilation_cache()
    study = Study(arguments.study)
    options = study.simulation(simulate)
    result, folder = simulate(study.model, **options), _folder(arguments)
    times, data = as_floats(match_rows(options["times"], result.cells, "times"), "times"), result.data
    _write_table(_long_table(result.cells, times, result.states, result.species), folder / "states.csv")
    if data is not None and data.channels is None and times.ndim == 1 and not data.labels:
        _write_table(
            pd.DataFrame(np.c_[times, data.values[..., 0].T], columns=["time", *data.cells]), folder / "data.csv"
        )
    elif data is not None:
        _write_table(
            _long_table(result.cells, times, data.values, study.model.channels, data.labels), folder / "data.csv"
        )
    print(f"Wrote {'data.csv and ' if data else ''}states.csv in {folder}")


def _example(arguments: argparse.Namespace) -> None:
    example = importlib.resources.files(__package__) / "examples" / arguments.question
    files = [file for file in example.iterdir() if file.name.endswith((".csv", ".toml"))]
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        copy = arguments.folder / file.name
        if copy.exists() and copy.read_bytes() != file.read_bytes():
            raise DataError(f"{copy} already exists, and was left as it is. Choose another folder.")
    for file in files:
        (arguments.folder / file.name).write_bytes(file.read_bytes())
    verb = "sample" if arguments.question in ("decay", "drug") else "fit"
    print(f"Wrote a simulated example. Try: aggjax {verb} {arguments.folder / 'study.toml'}")


_COMMANDS = {"inspect": _inspect, "fit": _fit, "sample": _sample, "simulate": _simulate, "example": _example}
