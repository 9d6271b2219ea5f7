import csv
import io
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from aggjax.cli import commands
from aggjax.cli.study import Study
from aggjax_command import main


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    assert main(["example", str(tmp_path)]) == 0
    return tmp_path / "study.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_help_needs_no_jax():
    code = "import sys, aggjax_command\ntry: aggjax_command.main(['--help'])\nfinally: print('jax' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "inspect" in output
    assert output.endswith("False\n")


@pytest.mark.slow
def test_the_example_recovers_its_truth(study):
    assert main(["sample", str(study)]) == 0
    folder = study.with_name("study-sample")
    assert {path.name for path in folder.iterdir()} == {"posterior.nc", "report.html", "report-figures", "summary.csv"}
    summary = pd.read_csv(folder / "summary.csv", index_col=0)
    for name, truth in {"c_p": 200, "d_p": 0.97, "m0": 400, "k": 0.03, "s": 0.1}.items():
        assert abs(summary["mean"][name] - truth) < 3 * summary["sd"][name]
    np.testing.assert_allclose(aj.load(folder / "posterior.nc").summary(), summary)


def test_simulated_readings_can_be_read_again(study, capsys):
    assert main(["simulate", str(study), "--out", str(study.parent / "out")]) == 0
    assert aj.read(study.parent / "out/states.csv").values.shape == (30, 18, 1)
    assert main(["inspect", str(study.parent / "out/data.csv"), "--exposure", "0.5"]) == 0
    assert "30 cell(s), 540 reading(s)" in capsys.readouterr().out


@pytest.mark.slow
def test_names_stay_text(study):
    edit(study.with_name("cells.csv"), "cell_1,cell_2", "<script>alert(1)</script>,=1+1")
    edit(study, 'm0 = "LogNormal(6, 2)"', 'm0 = "PerCell(LogNormal(6, 2))"  # </pre><script>')
    edit(study, "observe.light", 'observe."=1+1"')
    assert main(["fit", str(study)]) == 0
    tags, texts, sources = set(), [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, text):
            texts.append(text)

    Reader().feed(study.with_name("study-fit").joinpath("report.html").read_text())
    assert "script" not in tags
    assert {"m0[<script>alert(1)</script>]", "m0[=1+1]"} <= set(texts)
    assert sources
    assert all(source.startswith("data:") for source in sources)
    edit(study, "[data]", '[model.observe.b]\nkind = "Snapshot"\nsignal = "P"\n[data]')
    assert main(["simulate", str(study)]) == 0
    assert (
        study.with_name("study-simulate").joinpath("data.csv").read_text("utf-8-sig").startswith("cell,time,'=1+1,b\n")
    )


@pytest.mark.parametrize("name", ["+dox", "b;=3+3", "'-dox", 'b;"@x'])
def test_a_study_reads_back_the_names_that_it_wrote(study, name):
    quoted = json.dumps(name)
    edit(study, "[data]", f'[model.observe.{quoted}]\nkind = "Snapshot"\nsignal = "P"\n[data]')
    assert main(["simulate", str(study)]) == 0
    written = study.with_name("study-simulate") / "data.csv"
    for delimiter in ",;\t":
        header = next(csv.reader(written.read_text("utf-8-sig").splitlines(), delimiter=delimiter))
        assert not any(field.startswith(tuple("=+-@")) for field in header)
    edit(study, 'file = "cells.csv"', f'file = "study-simulate/data.csv"\nvalue = ["light", {quoted}]')
    data = Study(study).data
    assert data.channels == ("light", name)
    np.testing.assert_allclose(data.values.reshape(-1, 2), pd.read_csv(written).iloc[:, 2:])


def test_a_study_matches_params_and_inputs_by_name(tmp_path):
    (tmp_path / "cells.csv").write_text("time,b,a\n1,21,3\n2,22,4\n3,20,5\n")
    (tmp_path / "dose.csv").write_text("time,a,b\n0,1,10\n1,1,10\n2,1,10\n")
    (tmp_path / "study.toml").write_text(
        '[model]\nreactions = "-> X; u"\ninitial = {X = "x0"}\n[model.observe.y]\nkind = "Snapshot"\nsignal = "X"\n'
        '[data]\nfile = "cells.csv"\n[inputs.u]\nfile = "dose.csv"\n[params]\nx0 = {a = 2, b = 20}\n'
    )
    study = Study(tmp_path / "study.toml")
    np.testing.assert_array_equal(study.data.inputs["u"].values[:, 0], [10, 1])
    assert main(["inspect", str(study.path)]) == 0
    edit(study.path, "b = 20", "c = 20")
    assert main(["inspect", str(study.path)]) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[data]", "[data", "not valid TOML"),
        ("[data]", "[dat]", "Did you mean 'data'"),
        ("version = 1", "version = 2", "reads version = 1"),
        ("exposure =", "exposre =", "Did you mean 'exposure'"),
        ("exposure = 0.5", 'exposure = "half"', "exposure must be a number"),
        ('file = "cells.csv"', 'file = "absent.csv"', "cannot be opened"),
        ("d_p * P", "d_p P", "Line 2"),
        ('"Normal(s)"', '"Gauss(s)"', "noise is one of"),
        ("LogNormal(5, 2)", "Lognormal(5, 2)", "Did you mean 'LogNormal'"),
        ("LogNormal(5, 2)", "LogNormal(5, -2)", "c_p"),
        ("LogNormal(5, 2)", "__import__('os').getcwd()", "not understood"),
        ("[simulate]", '[fit]\npooled = "false"\n[simulate]', "true or false"),
        ("[simulate]", '[method]\nname = "FSP"\n[simulate]', "needs 'bounds'"),
    ],
)
def test_errors_are_short(study, capsys, old, new, message):
    edit(study, old, new)
    assert main(["fit", str(study)]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.startswith("error: ")
    assert error.count("\n") == 1


def test_the_example_overwrites_nothing(study):
    study.write_text("mine")
    assert main(["example", str(study.parent)]) == 1
    assert study.read_text() == "mine"


GROUPS = """
[model]
drift = { X = 0 }
initial = { X = "level * gain" }
observe.y = { kind = "Average", signal = "X", noise = "Normal(1)" }
[[data]]
file = "control.csv"
exposure = 1
labels = { drug = "control", gain = 1 }
[[data]]
file = "treated.csv"
exposure = 0.5
labels = ["map.csv", { gain = 2 }]
cells = { drug = "<b>=x" }
[params]
level = "aj.ByGroup(aj.Free(1), by=drug)"
[derived]
fold = "level[<b>=x] / level[control]"
[simulate]
times = [1, 2]
labels = { drug = ["control", "=x"], gain = 1 }
params = { level = "ByGroup({control: 1, '=x': 50}, 'drug')" }
"""


@pytest.mark.slow
def test_a_study_of_several_files_with_labels_and_derived_quantities(tmp_path, capsys):
    files = {"control.csv": "t,A1,A2\n1,3,5\n2,4,4\n", "treated.csv": "t,A1,A2\n1,23,0\n3,25,0\n5,24,0\n"}
    for name, text in (files | {"map.csv": "well,drug\nA1,<b>=x\nA2,other\n", "study.toml": GROUPS}).items():
        (tmp_path / name).write_text(text)
    study = str(tmp_path / "study.toml")
    assert main(["fit", study]) == main(["simulate", study]) == 0
    assert pd.read_csv(tmp_path / "study-fit/derived.csv")["estimate"].item() == pytest.approx(3, rel=1e-4)
    assert aj.load(tmp_path / "study-fit/fit.nc").data.cells == ("control/A1", "control/A2", "treated/A1")
    page = (tmp_path / "study-fit/report.html").read_text()
    assert "The groups" in page
    assert "<b>" not in page
    assert aj.read(tmp_path / "study-simulate/data.csv").labels["drug"].tolist() == ["control", "=x"]
    assert ",=x" not in (tmp_path / "study-simulate/data.csv").read_text()
    (tmp_path / "study.toml").write_text(GROUPS.replace("level[control]", "level[ctrl]"))
    assert main(["inspect", study]) == 1
    assert "Did you mean 'level[control]'" in capsys.readouterr().err


def test_choosing_one_of_several_cells_with_the_same_name_warns(tmp_path):
    (tmp_path / "cells.csv").write_text("time,wt,wt,mutant\n1,5,6,7\n2,4,5,6\n3,3,4,5\n")
    (tmp_path / "study.toml").write_text('[data]\nfile = "cells.csv"\ncells = ["wt"]\n')
    with pytest.warns(aj.InferenceWarning, match="only the first cell named 'wt'"):
        assert Study(tmp_path / "study.toml").data.cells == ("wt",)


def test_a_name_is_printed_where_the_terminal_lacks_its_letters(tmp_path, monkeypatch):
    (tmp_path / "cells.csv").write_text("time,NF-κB\n1,5\n2,4\n3,3\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252", write_through=True))
    assert main(["inspect", str(tmp_path / "cells.csv")]) == 0
    assert rb"'NF-\u03baB'" in printed.getvalue()
