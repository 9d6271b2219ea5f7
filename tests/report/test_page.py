from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data

import aggjax as aj
from aggjax.report.answer import show_checks

STORED = Path(__file__).parents[1] / "inference/stored"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["posterior-v1.nc", "fit-v2.nc"])
def test_a_stored_result_makes_a_page(name, tmp_path):
    result, folder = aj.load(STORED / name), tmp_path / "page-figures"
    folder.mkdir()
    for earlier in ("spectrum.pdf", "mine.pdf"):
        (folder / earlier).touch()
    aj.write_report(result, tmp_path / "page.html", derived={"half_life": "log(2)/d_p"}, title="<b>Mine</b>")
    page = (tmp_path / "page.html").read_text()
    assert "<b>" not in page
    assert f"{result.derive(half_life='log(2)/d_p').iloc[0, 0]:.4g}" in page[: page.index("Can this be trusted?")]
    written = {path.stem for path in folder.iterdir()}
    assert {"mine", "cells", "priors", "species"} <= written
    assert "spectrum" not in written


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cells.csv", {}, "End it in .html"),
        ("a.html", {"derived": {"x": "d_q"}}, "d_q"),
        ("a.html", {"derived": "d"}, "maps"),
    ],
)
def test_a_refusal_leaves_the_file_as_it_was(name, options, message, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=message):
        aj.write_report(aj.load(STORED / "posterior-v1.nc"), tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_a_wide_interval_stays_positive_and_a_prior_in_conflict_is_pointed_out(tmp_path):
    data = level_data([[1.0], [2.0]]).labelled({"kind": ["a", "b"]})
    with pytest.warns(aj.InferenceWarning, match="flat direction"):
        fit = aj.fit(LEVEL, data, {"level": aj.ByGroup(aj.Free(1), by="kind"), "s": 0.7}, check=False, search=False)
    plt.switch_backend("agg")
    panel = aj.plot.groups(fit)
    np.testing.assert_allclose(panel.collections[0].get_segments()[0][:, 1], np.exp([-1.1514, 1.1514]), rtol=1e-2)
    assert panel.get_xlabel() == "kind"
    plt.close("all")
    for prior, is_in_conflict in ((dist.Normal(0, 0.2), True), (dist.Normal(0, 1), False)):
        fit = aj.fit(LEVEL, data, {"level": prior, "s": 0.1}, check=False, search=False)
        aj.write_report(fit, tmp_path / "page.html", figures=False)
        assert ("one chance in 10,000" in (tmp_path / "page.html").read_text()) == is_in_conflict


def test_a_figure_over_its_limit_is_not_shown_as_passed():
    fit = aj.fit(LEVEL, level_data([[-2.0, 2.0, 0.0]]), {"level": aj.Free(1, -np.inf), "s": 1}, search=False)
    assert fit.checks["passed"].all()
    rows = "".join(show_checks(fit)).split("<tr")
    assert ["unclear" in row for row in rows if "spread</th>" in row and "residuals" in row] == [True]
    assert ["passed" in row for row in rows if "worst reading" in row] == [True]
