"""Robust errors and quick checks, asked for in a study file."""

import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from aggjax.cli import commands
from aggjax_command import main

STUDY = """
version = 1

[model]
reactions = "-> X; c\\nX -> ; X"
initial = "stationary"
observe.y = { kind = "Snapshot", signal = "X", noise = "Normal(1)" }

[data]
file = "cells.csv"
labels = { dish = [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6] }

[params]
c = "Free(5)"

[fit]
search = false
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Fits twelve cells, whose level is their dish's, with more lines under [fit]."""
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    values = np.repeat([5, 7, 9, 11, 13, 15], 2) + np.random.default_rng(0).normal(0, 2, (20, 12))
    table = pd.DataFrame(values, pd.Index(np.arange(20), name="time"), [f"cell_{n}" for n in range(12)])
    table.to_csv(tmp_path / "cells.csv")

    def run(lines):
        (tmp_path / "study.toml").write_text(STUDY + lines)
        return main(["fit", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("value", "by", "over"), [("true", None, "12 cells"), ('"dish"', "dish", "6 levels of")])
def test_robust_errors_reach_the_file_the_table_and_the_report(run, tmp_path, value, by, over):
    assert run(f"check = false\nrobust = {value}") == 0
    saved = aj.load(tmp_path / "out/fit.nc")
    plain = aj.fit(saved.model, saved.data, {"c": aj.Free(5)}, search=False, check=False)
    wanted = plain.robust(by).standard_errors["c"]
    assert wanted > 2 * plain.standard_errors["c"]
    assert saved.standard_errors["c"] == pytest.approx(wanted, rel=1e-3)
    assert pd.read_csv(tmp_path / "out/summary.csv", index_col=0).iloc[0, 1] == pytest.approx(wanted, rel=1e-3)
    assert f"The standard errors are robust, over {over}" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_the_report_of_a_quick_check_says_what_was_left_out(run, tmp_path):
    assert run('check = "quick"') == 0
    checks = aj.load(tmp_path / "out/fit.nc").checks
    assert checks["status"][["method's bias", "real spread", "cells alike"]].tolist() == ["not made"] * 2 + ["failed"]
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("that needs simulated cells") == 2
    assert "standard errors are robust" not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [("robust = 1", "robust must be true, false or"), ('robust = "well"', "well"), ('check = "fast"', "or 'quick'")],
)
def test_a_bad_option_is_refused_before_the_fit(run, tmp_path, capsys, line, message):
    assert run(line) != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out/fit.nc").exists()
