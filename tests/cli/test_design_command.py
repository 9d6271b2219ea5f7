import pandas as pd
import pytest

from aggjax.cli import commands
from aggjax_command import main

STUDY = """
[model]
drift = { X = "0" }
initial = { X = "level" }
observe.y = { kind = "Integral", signal = "X", noise = "Normal(2)" }
[params]
level = "Free(5)"
[report]
title = "<b>plans"
[design]
exposures = [1, 2]
lengths = [8]
cells = [4, 16]
precision = { level = 0.14 }
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)

    def run(old="", new=""):
        (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
        return main(["design", str(tmp_path / "study.toml")])

    return run


def test_the_cheapest_plan_that_is_precise_enough_is_chosen(run, tmp_path, capsys):
    assert run() == 0
    assert "are 128: 16 cells for 8, with an exposure of 2" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "study-design/design.csv")
    wanted = 2 / (table["cells"] * table["length"] * table["exposure"]) ** 0.5
    assert list(table["error of level"]) == pytest.approx(list(wanted), rel=0.06)
    assert list(table["is_enough"]) == [False, False, True, False]
    assert "<b>plans" not in (tmp_path / "study-design/design.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("exposures = [1, 2]", "", "needs exposures"),
        ("[1, 2]", "[1, -2]", "[design] exposures"),
        ("[1, 2]", "[20]", "gives 0 plans"),
        ("[1, 2]", "[1e-9]", "readings"),
        ("[4, 16]", "[4.5]", "[design] cells"),
        ("lengths", "length", "lengths"),
        ("{ level = 0.14 }", "{ levle = 0.14 }", "'level'"),
        ("{ level = 0.14 }", "0.14", "precision gives"),
        ("lengths", "at = 3\nlengths", "[design] at"),
    ],
)
def test_mistakes_are_named(run, old, new, message, capsys):
    assert run(old, new) == 1
    assert message in capsys.readouterr().err
