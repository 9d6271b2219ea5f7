"""What the command leaves behind when writing goes wrong. Each result and report is computed once."""

import csv
import dataclasses
import errno
import functools
import io
import itertools
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

import aggjax as aj
from aggjax.cli import commands, output
from aggjax.io import files
from aggjax_command import main

RESULTS = {"fit": "fit.nc", "sample": "posterior.nc"}
STUDY = """
[model]
drift = { X = 0 }
initial = { X = "level" }
observe.y = { kind = "Average", signal = "X", noise = "Normal(1)" }
[data]
file = "cells.csv"
exposure = 1
[params]
level = "PerCell(Normal(0, 10))"
[fit]
check = false
[sample]
check = false
chains = 2
warmup = 50
draws = 50
[simulate]
times = [1, 2]
cells = ["5 µM", "NF-κB"]
params = { level = 3 }
[derived]
twice = "2 * level"
"""


def write_study(folder):
    (folder / "cells.csv").write_text("time,5 µM,NF-κB\n1,5.3,7.6\n2,4.7,6.9\n3,6.3,3.6\n", encoding="utf-8")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    return folder / "study.toml"


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    """For each verb, its result and the files that it really wrote, with the last checkpoint."""
    study, found = write_study(tmp_path_factory.mktemp("computed")), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(commands, "_use_compilation_cache", lambda: None)
        patch.setattr(commands, "remove_file", lambda path: None)
        for verb, name in RESULTS.items():
            assert main([verb, str(study)]) == 0
            folder = study.with_name(f"study-{verb}")
            found[verb] = aj.load(folder / name), read_folder(folder)
    return found


def read_folder(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@dataclasses.dataclass
class Command:
    study: Path
    out: Path
    capsys: object

    def __call__(self, verb):
        """The exit status, and what went to stdout and stderr."""
        return main([verb, str(self.study), "--out", str(self.out)]), *self.capsys.readouterr()

    def put_back(self, contents):
        shutil.rmtree(self.out, ignore_errors=True)
        for name, content in contents.items():
            (self.out / name).parent.mkdir(parents=True, exist_ok=True)
            (self.out / name).write_bytes(content)


@pytest.fixture
def command(computed, tmp_path, monkeypatch, capsys):
    def render_report(result, name, tables, title, figures, study, printer):
        made = computed["fit" if isinstance(result, aj.Fit) else "sample"][1]
        return {each: made[each] for each in [*["report-figures/cells.pdf"] * figures, name]}

    for place in ("temporary", "home"):
        (tmp_path / place).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    monkeypatch.setattr(output, "render_report", render_report)
    for verb in RESULTS:
        replace_verb(monkeypatch, verb, lambda verb=verb: computed[verb][0])
    return Command(write_study(tmp_path), tmp_path / "out", capsys)


def replace_verb(monkeypatch, verb, compute):
    monkeypatch.setattr(commands, verb, functools.wraps(getattr(aj, verb))(lambda *_, **__: compute()))


def without_results(contents):
    return {name: content for name, content in contents.items() if not name.endswith((".nc", ".npz"))}


def find_saved(message):
    return aj.load(re.search(r"The result was saved as (.*\.nc) (with|but)", message)[1])


class Disk:
    """Counts each change to the disk below `root`, and fails the one numbered `fatal`.

    The failure `lasts` for that "folder", or for every "disk" of the test's, or is None.
    """

    def __init__(self, patch, root, fatal, failure, lasts):
        self.count = 0
        self.has_failed = False

        def wrap(original):
            def call(target, *arguments, **options):
                is_open_file = isinstance(target, int)
                is_in_folder = not is_open_file and Path(target).is_relative_to(root)
                if is_open_file or Path(target).is_relative_to(root.parent):
                    self.count += 1
                    if self.count == fatal or (self.has_failed and (lasts == "disk" or (lasts and is_in_folder))):
                        self.has_failed = True
                        raise failure()
                return original(target, *arguments, **options)

            return call

        for name in ("fsync", "replace", "unlink", "mkdir"):
            patch.setattr(os, name, wrap(getattr(os, name)))


FULL = functools.partial(OSError, errno.ENOSPC, "No space left on device")
FAILURES = {
    "full once": (FULL, None),
    "folder refused": (functools.partial(OSError, errno.EACCES, "Access is denied"), "folder"),
    "all disks full": (FULL, "disk"),
    "interrupted": (KeyboardInterrupt, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.parametrize("verb", RESULTS)
def test_each_write_fails_in_turn(verb, kind, command, computed, monkeypatch):
    result, new = computed[verb]
    old = computed["fit" if verb == "sample" else "sample"][1]
    old = {name: content for name, content in old.items() if "figures/" not in name or "cells" in name}
    if verb == "sample":  # really resumed, from a checkpoint that holds every draw
        old["checkpoint.npz"] = new["checkpoint.npz"]
    began, outcomes = [], set()

    def compute(*arguments, **options):
        began.append(True)
        return aj.sample(*arguments, **options) if verb == "sample" else result

    compute.__wrapped__ = getattr(aj, verb)
    monkeypatch.setattr(commands, verb, compute)
    for fatal in itertools.count(1):
        began.clear()
        command.put_back(old | {"notes.txt": b"mine"})
        with monkeypatch.context() as patch:
            disk = Disk(patch, command.out, fatal, *FAILURES[kind])
            status, printed, message = command(verb)
        left = {name: content for name, content in read_folder(command.out).items() if "aggjax-new" not in name}
        assert left.pop("notes.txt") == b"mine"
        shown = {name: each for name, each in without_results(left).items() if not name.endswith(".partial")}.items()
        assert shown <= old.items() or shown <= new.items(), "two runs are side by side"
        if "report.html" in left:
            assert {"summary.csv", "derived.csv", "report-figures/cells.pdf"} <= set(left)
        if not began:
            outcomes.add("refused at once")
            assert status != 0
            assert left == old
        elif "Wrote" in printed:
            outcomes.add("complete")
            assert aj.load(command.out / RESULTS[verb]).summary().equals(result.summary())
            assert left["report.html"] == new["report.html"]
        elif "The result was saved" in message:
            outcomes.add("saved")
            assert "twice" in printed
            assert find_saved(message).summary().equals(result.summary())
        elif verb == "sample":
            outcomes.add("resumable")
            assert "can be resumed" in message
            assert command(verb)[0] == 0
            assert aj.load(command.out / RESULTS[verb]).summary().equals(result.summary())
        else:  # no disk takes anything, or the user said to stop
            assert kind in ("all disks full", "interrupted")
            assert "twice" in printed
            assert "The result could not be saved" in message
        if not disk.has_failed:
            break
    assert outcomes >= {"refused at once", "saved", "complete"}


def test_a_folder_that_fails_is_found_before_anything_is_computed(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    replace_verb(monkeypatch, "fit", pytest.fail)
    monkeypatch.setattr(os, "fsync", full)
    status, _, message = command("fit")
    assert status == 1
    assert f"{command.out}: No space left on device. Choose another folder with --out" in message
    assert not os.listdir(command.out)


def test_a_run_whose_folder_has_gone_is_written_elsewhere(command, computed, monkeypatch):
    def lose_folder():
        command.out.rmdir()
        command.out.touch()
        return computed["fit"][0]

    replace_verb(monkeypatch, "fit", lose_folder)
    status, _, message = command("fit")
    assert status == 1
    assert str(command.out / "fit.nc") in message
    assert find_saved(message).summary().equals(computed["fit"][0].summary())
    assert {"summary.csv", "report.html"} < set(read_folder(command.study.with_name("aggjax-rescued")))


def test_a_user_at_a_terminal_is_asked_when_no_folder_takes_the_result(command, monkeypatch):
    stick, save = command.out.with_name("stick"), aj.Fit.save

    def save_only_there(self, path):
        if not path.is_relative_to(stick):
            raise FULL()
        save(self, path)

    monkeypatch.setattr(aj.Fit, "save", save_only_there)
    monkeypatch.setattr(sys, "stdin", io.StringIO(f"\n{stick}\n"))
    for stream in (sys.stdin, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    message = command("fit")[2]
    assert message.count("type another folder") == 2
    assert isinstance(find_saved(message), aj.Fit)


@pytest.mark.parametrize("step", ["tabulate", "render_report"])
def test_the_result_outlives_a_table_or_figure_that_cannot_be_made(step, command, computed, monkeypatch):
    def fail(*_):
        raise aj.ModelError("It cannot be made.")

    command.put_back(computed["sample"][1])
    monkeypatch.setattr(output, step, fail)
    status, _, message = command("fit")
    assert status == 1
    assert isinstance(find_saved(message), aj.Fit)
    assert without_results(read_folder(command.out)).items() <= computed["fit"][1].items()


def test_a_locked_table_leaves_both_runs_whole(command, computed, monkeypatch):
    replace, old = os.replace, computed["sample"][1]

    def locked(source, target):
        if command.out / "derived.csv" in (source, target):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    command.put_back(old)
    monkeypatch.setattr(os, "replace", locked)
    status, _, message = command("fit")
    assert status == 1
    assert "Close it before the run ends" in message
    assert re.search(r"kept in .*aggjax-new .*locked.*derived\.csv", message)
    kept = read_folder(command.out / "aggjax-new")
    assert set(kept) == {"fit.nc", "summary.csv", "derived.csv", "report.html", "report-figures/cells.pdf"}
    assert read_folder(command.out) == old | {f"aggjax-new/{name}": content for name, content in kept.items()}


def test_an_earlier_runs_tables_and_figures_go_and_nothing_else(command, computed):
    mine = {"rhythm.csv": b"time,a\n1,2\n", "report-figures/mine.pdf": b"mine", "notes.txt": b"mine"}
    command.put_back(computed["sample"][1] | mine | {"summary.csv": b"my own summary"})
    command.study.write_text(STUDY[: STUDY.index("[derived]")] + "[report]\nfigures = false\n", encoding="utf-8")
    assert command("fit")[0] == 0
    left, fit, sample = read_folder(command.out), computed["fit"][1], computed["sample"][1]
    assert isinstance(aj.load(command.out / "fit.nc"), aj.Fit)
    del left["fit.nc"]
    expected = {name: fit[name] for name in ("summary.csv", "report.html")}
    expected |= {name: sample[name] for name in ("posterior.nc", "checkpoint.npz")}
    assert left == expected | mine | {"summary-old.csv": b"my own summary"}


def test_a_checkpoint_that_cannot_be_written_is_one_warning(command, computed, monkeypatch):
    def full(*_, **__):
        raise FULL()

    command.put_back({"checkpoint.npz": computed["sample"][1]["checkpoint.npz"]})
    monkeypatch.setattr(commands, "sample", aj.sample)
    monkeypatch.setattr("aggjax.inference.sampling.checkpoint.write_file", full)
    status, _, message = command("sample")
    assert status == 0
    assert message.count("warning: The checkpoint could not be written") == 1


def test_a_report_that_fails_from_python_leaves_the_earlier_one(command, computed, monkeypatch):
    fsync, calls = os.fsync, itertools.count()

    def full_at_the_third(descriptor):
        if next(calls) == 2:
            raise FULL()
        fsync(descriptor)

    command.put_back(computed["sample"][1])
    monkeypatch.setattr(os, "fsync", full_at_the_third)
    with pytest.raises(OSError, match=r"No space.*report-figures.*\.pdf"):
        aj.write_report(computed["fit"][0], command.out / "report.html")
    assert read_folder(command.out) == computed["sample"][1]


def test_a_run_does_not_replace_its_own_data(command):
    command.out = command.study.parent
    (command.out / "cells.csv").rename(command.out / "rhythm.csv")
    command.study.write_text(STUDY.replace("cells.csv", "rhythm.csv"), encoding="utf-8")
    status, _, message = command("fit")
    assert status == 1
    assert "The study reads" in message


def test_tables_are_marked_as_utf8_and_read_back(command):
    assert command("fit")[0] == command("simulate")[0] == 0
    for name in ("summary", "derived", "states", "data"):
        content = (command.out / f"{name}.csv").read_bytes()
        assert content.startswith(b"\xef\xbb\xbf")
        assert any("5 µM" in entry for row in csv.reader(content.decode("utf-8-sig").splitlines()) for entry in row)
    for name in ("states", "data"):
        assert aj.read(command.out / f"{name}.csv").cells == ("5 µM", "NF-κB")


def test_estimates_and_errors_are_printed_in_cp1252(command, monkeypatch):
    printed = io.BytesIO()
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, io.TextIOWrapper(printed, "cp1252", write_through=True))
    assert command("fit")[0] == 0
    command.study = command.study.with_name("κ.toml")
    assert command("fit")[0] == 1
    for text in ("level[5 µM]", r"level[NF-\u03baB]", r"\u03ba.toml"):
        assert text in printed.getvalue().decode("cp1252")
