"""The aggjax command's arguments. This stands outside the package so that --help need not wait for JAX."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence
from pathlib import Path

_ALLOCATIONS_PER_COLLECTION = 2_000_000  # about twice what a usual run keeps


def _column(text: str) -> str | int:
    return int(text[1:]) if text.startswith("#") and text[1:].isdecimal() else text


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", type=Path, help="a CSV, TSV, text, xlsx or xls file, or a study file")
    parser.epilog = (
        "A COLUMN is a name, or '#0' for the first. Each option is also a setting under [data] in a study file."
    )
    for flag, meaning in (
        ("--exposure", "the length of each window"),
        ("--time-scale", "multiplies the times"),
        ("--interval", "the time between rows, if no column gives it"),
    ):
        parser.add_argument(flag, type=float, metavar="NUMBER", help=meaning)
    for flag, meaning, count in (
        ("--time", "the time column", None),
        ("--cell", "a long table's column(s) that name the cell", "+"),
        ("--value", "a long table's column(s) of readings", "+"),
        ("--columns", "the columns that are cells; * is a wildcard", "+"),
        ("--background", "the background columns", "*"),
        ("--parent", "the column of each cell's mother", None),
        ("--skip", "columns to leave out; * is a wildcard", "+"),
    ):
        parser.add_argument(flag, type=_column, nargs=count, metavar="COLUMN", help=meaning)  # type: ignore[arg-type]
    parser.add_argument("--events", nargs="+", metavar="NAME=COLUMN", help="the columns of events")
    parser.add_argument("--after", nargs="*", metavar="NAME", help="the events that are marked on the frame after them")
    parser.add_argument("--between", type=float, nargs=2, metavar="TIME", help="the first and last time to keep")
    parser.add_argument("--sheet", type=_column, help="a workbook's sheet")
    parser.add_argument("--block", type=_column, nargs="+", help="which of the tables that lie one below another")
    parser.add_argument("--join", choices=["channels", "cells", "times"], help="what several tables are")
    parser.add_argument("--labels", type=Path, metavar="FILE", help="a plate map")
    parser.add_argument("--layout", choices=["columns", "rows", "long"], help="what holds one cell")
    parser.add_argument(
        "--duplicates", choices=["error", "drop", "mean"], help="for two readings of a cell at one time"
    )
    parser.add_argument("--stamp", choices=["start", "middle", "end"], help="the part of its window that a time marks")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    parser.add_argument("--encoding", help="of a text file, such as cp1250")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("aggjax", description="Infer reaction rates from single-cell time series.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, meaning: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=meaning, description=f"{meaning.capitalize()}.")

    example = command("example", "write an example study and its data")
    example.add_argument("folder", metavar="FOLDER", type=Path)
    example.add_argument(
        "--question",
        choices=["decay", "drug", "bursts", "rhythm"],
        default="decay",
        help="decay: how fast does a protein decay (default); drug: did a drug change that; bursts: how does a gene "
        "burst; rhythm: is a rhythm self-sustained",
    )
    _add_inspect(command("inspect", "show how a file is read"))
    for name, meaning in (
        ("fit", "find the best parameters, and write a report"),
        ("sample", "sample the posterior, and write a report"),
        ("simulate", "simulate cells, and write their readings"),
        ("design", "foresee the standard errors of planned experiments, and choose the cheapest"),
    ):
        verb = command(name, meaning)
        verb.add_argument("study", metavar="STUDY.toml", type=Path, help="the model, the data and the priors")
        verb.add_argument("--out", metavar="FOLDER", type=Path, help=f"where to write (default: STUDY-{name})")
        if name == "sample":
            verb.add_argument("--restart", action="store_true", help="discard the checkpoint of an unfinished run")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is the command's own
        # Importing, tracing and plotting make a million objects, which Python would keep searching for cycles.
        gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)
    try:
        from aggjax.cli.commands import run

        return run(arguments)
    except KeyboardInterrupt as interruption:
        print("Interrupted.", *getattr(interruption, "__notes__", ()), sep="\n", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
