"""Experiments with conditions."""

import tempfile
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import aggjax as aj
from aggjax_command import main

from . import common

FOLD = 1.5
HES1 = """
[model]
reactions = "-> P; c\\nP -> ; d*P"
initial = "stationary"
observe.light = {{ kind = "Integral", signal = "k*P", noise = "Normal(s)" }}

[data]
file = "{file}"
time_scale = "1/3600000"
exposure = 0.5
subtract_background = "right"

[params]
c = "LogNormal(0, 2)"
d = "LogNormal(-1, 1)"
k = "{gain}"
s = "ByGroup(LogNormal(2, 1), by=group)"

[derived]
half_life = "log(2)/d"
"""


def _write_experiment(seed: int, path: Path) -> None:
    """Three dishes, each with ten cells of either kind. Their numbers begin again in each."""
    labels = pd.DataFrame({"dish": np.repeat([1, 2, 3], 20), "drug": np.tile(np.repeat(["control", "drug"], 10), 3)})
    decay = aj.ByGroup({"control": 0.97, "drug": 0.97 * FOLD}, by="drug")
    truth = common.TRANSLATION_TRUTH | {"d_p": decay, "k": aj.Population(0.03, 0.4, by="dish")}
    data = aj.simulate(common.TRANSLATION, truth, **common.TRANSLATION_DESIGN, labels=labels, seed=seed).data
    table = labels.assign(cell=np.arange(60) % 10 + 1).join(pd.DataFrame(data.values[..., 0], columns=data.times[0]))
    table = table.melt(["dish", "drug", "cell"], var_name="time", value_name="light")
    table.sample(frac=1, random_state=seed).to_csv(path, index=False)


def fold_coverage(experiments: int = 100) -> None:
    """how often the fold's 90% interval holds the truth, in drug experiments read from shuffled long tables"""
    params = {"c_p": dist.LogNormal(5, 2), "m0": dist.LogNormal(6, 2), "s": dist.HalfNormal(1)}
    params["d_p"] = aj.ByGroup(dist.LogNormal(0, 1), by="drug")
    params["k"] = aj.Population(dist.LogNormal(-3, 2), dist.LogNormal(-1, 1), by="dish")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(experiments):
            _write_experiment(seed, Path(folder, "cells.csv"))
            data = aj.read(Path(folder, "cells.csv"), exposure=0.5)
            fit = common.quietly(aj.fit, common.TRANSLATION, data, params)
            rows.append([*fit.derive(fold="d_p[drug]/d_p[control]").loc["fold"], bool(fit.warnings)])
    folds, errors, warned = np.transpose(rows)
    covered = int(np.sum(np.abs(folds - FOLD) < 1.645 * errors))
    header = ["Covered", "Mean fold", "Its sd", "Mean standard error", "Fits that warned"]
    common.table(header, [[covered, folds.mean(), folds.std(), errors.mean(), int(warned.sum())]])


def hes1() -> None:
    """three real experiments from their unedited workbook, by one study file"""
    file = common.shared("data/lab-files/hes1_three_experiments.xlsx").as_posix()
    for gain in (
        "ByGroup(LogNormal(5, 2), by=group)",
        "Population(ByGroup(LogNormal(5, 2), by=group), LogNormal(-1, 1))",
    ):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "hes1.toml").write_text(HES1.format(file=file, gain=gain), "utf-8")
            main(["fit", str(Path(folder, "hes1.toml"))])


def many_levels(datasets: int = 24) -> None:
    """96 dishes of 3 cells, each with its own decay: the shared estimates' mean error, in standard errors"""
    truth = common.TRANSLATION_TRUTH
    priors = {name: dist.LogNormal(np.log(2 * value), 2) for name, value in truth.items()}
    priors["d_p"] = aj.ByGroup(priors["d_p"], "dish")
    shared = ["c_p", "m0", "k", "s"]

    def measure(seed: int) -> list[np.ndarray]:
        rates = np.repeat(np.random.default_rng(seed).lognormal(0, 0.3, 96), 3)
        design = common.TRANSLATION_DESIGN | {"labels": {"dish": [f"dish {cell // 3}" for cell in range(len(rates))]}}
        data = aj.simulate(common.TRANSLATION, truth | {"d_p": rates}, seed=seed, **design).data
        fit = common.quietly(aj.fit, common.TRANSLATION, data, priors, check=False)
        posterior = common.quietly(aj.sample, common.TRANSLATION, data, priors, draws=200, check=False)
        summaries = (result.summary().loc[shared].to_numpy(float) for result in (fit, posterior))
        return [(each[:, 0] - [truth[name] for name in shared]) / each[:, 1] for each in summaries]

    errors = np.mean([measure(seed) for seed in range(datasets)], axis=0)
    common.table(["", *shared], [("fit", *errors[0]), ("sample", *errors[1])])


PARTS = [fold_coverage, hes1, many_levels]
