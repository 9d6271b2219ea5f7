"""The Python examples in the README, the docs, the notebooks and examples/ run and print what the pages show."""

import itertools
import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import aggjax as aj
from scripts.refresh_manual import STEP, VERBS, run_guide, tabulate_checks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        return ["".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return [text] if path.suffix == ".py" else re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


OUTPUT = re.compile(r"```text\n(.*?)```", re.S)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?(?![\w%])")


def allow_for_draws(row):
    """Another CPU rounds otherwise, and its chains then part. These are about four Monte Carlo errors."""
    sd = (row["95%"] - row["5%"]) / 3.29
    own = {
        "sd": 0.08 * sd,
        "ess_bulk": 0.35 * row.get("ess_bulk", 0),
        "ess_tail": 0.35 * row.get("ess_tail", 0),
        "r_hat": 0.01,
    }
    return [own.get(column, 0.2 * sd) for column in row]


def list_differences(shown, printed):
    """The lines that differ in a word, or in a number by more than rounding or Monte Carlo error."""
    differences = []
    columns = []
    both = (re.sub(r"\d+ failed solve\(s\) on the way", "", text).strip().splitlines() for text in (shown, printed))
    for ours, theirs in itertools.zip_longest(*both, fillvalue="missing"):
        wanted, found = (np.array(NUMBER.findall(line), float) for line in (ours, theirs))
        is_same = NUMBER.sub(" ", ours).split() == NUMBER.sub(" ", theirs).split() and len(wanted) == len(found)
        columns = ours.split() if "50%" in ours else columns * bool(ours.strip())
        is_of_draws = columns and len(wanted) == len(columns)
        allowed = allow_for_draws(dict(zip(columns, wanted, strict=True))) if is_of_draws else 5e-3 * abs(wanted)
        if not is_same or (abs(found - wanted) > allowed).any():
            differences.append((ours, theirs))
    return differences


def test_that_comparison_sees_a_changed_number_or_word():
    shown = "      5%  50%  95%\nfold 1.476 1.512 1.55\n\nk 0.3647 0.04986"
    assert not list_differences(shown, shown.replace("1.512", "1.514").replace("0.3647", "0.3648"))
    for old, new in (("1.512", "1.52"), ("0.04986", "0.051"), ("fold", "ratio"), ("\nk 0.3647 0.04986", "")):
        assert list_differences(shown, shown.replace(old, new))


# These two take minutes, and repeat fits that the guides make. scripts/refresh_manual.py runs them.
NOTEBOOKS = [path for path in sorted(ROOT.glob("notebooks/*.ipynb")) if path.stem not in ("bursts", "rhythm")]
RUNNABLE = [path for path in (*PAGES, *NOTEBOOKS, *ROOT.glob("examples/*.py")) if code_of(path)]


@pytest.mark.slow
@pytest.mark.parametrize("path", RUNNABLE, ids=lambda path: path.name)
def test_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    outputs = ((step[1], OUTPUT.search(step[0])) for step in STEP.finditer(path.read_text("utf-8")))
    shown = {block: output[1] for block, output in outputs if output}
    assert shown or path.name != "tutorial.md"
    with jax.numpy_rank_promotion("allow"):
        for block in code_of(path):
            capsys.readouterr()
            exec(compile(block, str(path), "exec"), names)
            if block in shown:
                assert not list_differences(shown[block], capsys.readouterr().out)
    plt.close("all")
    assert "aj" in names


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links(path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        page = path.parent / target if target else path
        assert page.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("question", ["drug", "bursts", "rhythm"])
def test_a_guide_shows_its_example(question):
    (shown,) = re.findall(r"```toml\n(.+?)```", (ROOT / f"docs/{question}.md").read_text("utf-8"), re.S)
    assert shown in (ROOT / f"aggjax/cli/examples/{question}/study.toml").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("question", "table", "truth", "figure"),
    [
        ("drug", "derived", {"fold": 1.5, "half_life[vehicle]": np.log(2) / 0.5}, "groups"),
        ("bursts", "derived", {"burst_size": 6, "bursts_per_hour": 1 / 3, "minutes_on": 30}, "bursts"),
        ("rhythm", "summary", {"h": 6, "tau": 9}, "spectrum"),
    ],
)
def test_a_guide_finds_its_truth_and_prints_what_it_shows(question, table, truth, figure, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aggjax.cli.commands._use_compilation_cache", lambda: None)
    with jax.numpy_rank_promotion("allow"):
        printed = run_guide(question)
    assert not list_differences(OUTPUT.search((ROOT / f"docs/{question}.md").read_text("utf-8"))[1], printed)
    folder = tmp_path / question / f"study-{VERBS[question]}"
    estimates, errors = pd.read_csv(folder / f"{table}.csv", index_col=0).loc[list(truth)].iloc[:, :2].to_numpy().T
    assert (abs(estimates - list(truth.values())) < 3 * errors).all()
    assert not aj.load(next(folder.glob("*.nc"))).warnings
    page = (folder / "report.html").read_text("utf-8")
    assert page.index("The answer") < page.index("Can this be trusted?") < page.index("The fit over the data")
    for name in (figure, "priors", "predictive", "cells"):
        assert f'id="{name}"' in page
        assert (folder / f"report-figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    if question == "rhythm":
        assert pd.read_csv(folder / "rhythm.csv", index_col=0)["estimate"]["self_sustained"] == 1


def test_the_table_of_checks_is_made_from_their_wording():
    assert tabulate_checks() in (ROOT / "docs/checks.md").read_text("utf-8")
