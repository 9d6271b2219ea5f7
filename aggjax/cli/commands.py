"""What each subcommand does. The arguments are parsed in aggjax_command, which needs no JAX."""

import argparse
import importlib.resources
import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ..errors import DataError, InferenceWarning, ModelError, quote
from ..inference.density.groups import expand_params
from ..inference.density.problem import Problem
from ..inference.design import design
from ..inference.fit import Fit, find_clusters, fit
from ..inference.posterior import is_cut_short
from ..inference.sample import sample
from ..io.csv_writing import encode_csv
from ..io.files import remove_file, write_file
from ..io.read import read
from ..io.staging import replace_files
from ..methods.method import check_method
from ..model.binding import bind
from ..model.model import show_model
from ..model.oversights import warn_of_oversights
from ..progress import show_progress
from ..report.plans import render_plans
from ..simulation.simulate import simulate
from .output import prepare_folder, prepare_run, write_run
from .plans import Design, word_verdict
from .simulated import tabulate_simulation
from .study import Study

_INTERRUPTED = 130


def run(arguments: argparse.Namespace) -> int:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may hold letters that the terminal lacks
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InferenceWarning)
        warnings.filterwarnings("always", "aggjax's native engine")
        warnings.filterwarnings("always", "The checkpoint", RuntimeWarning)
        warnings.showwarning = show
        try:
            return _COMMANDS[arguments.command](arguments) or 0
        except BrokenPipeError:  # the reader, such as head, has seen enough
            return 1
        except (DataError, ModelError, OSError) as error:
            print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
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
        _read_fit_options(study)
        study.options("sample", sample)
        _ = study.report
        if "simulate" in study.tables:
            study.simulation(simulate)
        if "design" in study.tables:
            _ = Design(study).precision
        warn_of_oversights(study.model, study.data)
        return
    options |= {name: options[name][0] for name in ("value", "block") if len(options.get(name, ())) == 1}
    if "events" in options:
        options["events"] = {each.partition("=")[0]: each.split("=", 1)[-1] for each in options["events"]}
    print(read(arguments.data, **options))


def _folder(arguments: argparse.Namespace) -> Path:
    return arguments.out or arguments.study.with_name(f"{arguments.study.stem}-{arguments.command}")


def _read_fit_options(study: Study) -> tuple[dict[str, Any], Callable[[Fit], Fit]]:
    """The arguments of `fit`, and what gives its result the errors that were asked for."""
    options = study.options("fit", fit, "robust")
    robust = options.pop("robust", False)
    if not isinstance(robust, bool | str):
        raise ModelError(f"[fit] robust must be true, false or a label's name in quotation marks, not {robust!r}.")
    if robust is False:
        return options, lambda result: result
    by = None if robust is True else robust
    find_clusters(Problem.of(study.model, study.data, study.params, study.method, options.get("pooled", True), 0), by)
    return options, lambda result: result.robust(by)


def _fit(arguments: argparse.Namespace) -> None:
    _use_compilation_cache()
    study = Study(arguments.study)
    given = (study.model, study.data, study.params)
    _ = (study.derived, study.report)
    options, finish = _read_fit_options(study)
    path = _folder(arguments) / "fit.nc"
    prepare_run(study, path)
    write_run(study, finish(fit(*given, method=study.method, **options)), path)


def _sample(arguments: argparse.Namespace) -> int:
    _use_compilation_cache()
    study = Study(arguments.study)
    given = (study.model, study.data, study.params)
    _ = (study.derived, study.report)
    options = study.options("sample", sample)
    path = _folder(arguments) / "posterior.nc"
    checkpoint = path.with_name("checkpoint.npz")
    prepare_run(study, path)
    if arguments.restart:
        remove_file(checkpoint)
    try:
        posterior = sample(*given, method=study.method, progress=sys.stderr.isatty(), checkpoint=checkpoint, **options)
    except KeyboardInterrupt as interruption:
        _note_resumption(interruption, checkpoint)
        raise
    try:
        write_run(study, posterior, path)
    except BaseException as error:
        _note_resumption(error, checkpoint)
        raise
    if is_cut_short(posterior):
        advice = "Run the same command to go on from here." if checkpoint.exists() else "There is no checkpoint."
        print(f"Interrupted. {advice}", file=sys.stderr)
        return _INTERRUPTED
    try:
        remove_file(checkpoint)
    except OSError as error:
        print(f"warning: The run is complete, but its checkpoint could not be removed: {error}", file=sys.stderr)
    return 0


def _note_resumption(error: BaseException, checkpoint: Path) -> None:
    if os.path.exists(checkpoint):
        error.add_note(
            f"The run can be resumed: the same command, without --restart, goes on from {checkpoint}. "
            "For another --out, copy that file there first."
        )


def _simulate(arguments: argparse.Namespace) -> None:
    _use_compilation_cache()
    study = Study(arguments.study)
    options = study.simulation(simulate)
    folder = _folder(arguments)
    prepare_folder(folder)
    result = simulate(study.model, **options)
    tables = tabulate_simulation(result, options["times"], study.model.channels)
    files = {name: encode_csv(table) for name, table in tables.items()}
    replace_files(folder, files, earlier=[folder / name for name in files])
    print(f"Wrote {'data.csv and ' if result.data else ''}states.csv in {folder}")


def _design(arguments: argparse.Namespace) -> None:
    _use_compilation_cache()
    study = Study(arguments.study)
    planned = Design(study)
    _ = (planned.precision, study.report)
    folder = _folder(arguments)
    prepare_folder(folder)
    plans = {
        f"{x.cells} cells for {x.length:g}, {x.exposure:g} every {x.spacing:g}": data
        for x, data in planned.plans.items()
    }
    with show_progress(None, "Simulating the plans"):
        errors = design(
            study.model,
            plans,
            study.params,
            planned.at,
            study.section("derived"),
            method=study.method,
            **planned.options,
        )
    table, wanted = planned.tabulate(errors)
    verdict = word_verdict(table, wanted)
    shown = [column for column in table if not wanted or column.removeprefix("error of ") in (column, *wanted)]
    print(table[shown].to_string(index=False, float_format="{:.4g}".format), verdict, sep="\n\n")
    page, figure = render_plans(table, wanted, verdict, str(study.report.get("title", study.path.stem)), study.text)
    files = {"design.csv": encode_csv(table), "design.pdf": figure, "design.html": page}
    replace_files(folder, files, earlier=[folder / name for name in files])
    print(f"Wrote design.html, design.csv and design.pdf in {folder}")


def _example(arguments: argparse.Namespace) -> None:
    example = importlib.resources.files(__package__) / "examples" / arguments.question
    files = [file for file in example.iterdir() if file.name.endswith((".csv", ".toml"))]
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        copy = arguments.folder / file.name
        if copy.exists() and copy.read_bytes() != file.read_bytes():
            raise DataError(f"{copy} already exists, and was left as it is. Choose another folder.")
    for file in files:
        write_file(arguments.folder / file.name, file.read_bytes())
    verb = "sample" if arguments.question in ("decay", "drug") else "fit"
    print(f"Wrote a simulated example. Try: aggjax {verb} {arguments.folder / 'study.toml'}")


_COMMANDS = {
    "inspect": _inspect,
    "fit": _fit,
    "sample": _sample,
    "simulate": _simulate,
    "design": _design,
    "example": _example,
}
