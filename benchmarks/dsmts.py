"""The Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson 2008)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import aggjax as aj

from .common import shared, table

RUNS = 10_000


class Scores(NamedTuple):
    """The suite's statistics by time and variable. It wants them within 3 and 5, apart from chance failures."""

    of_mean: np.ndarray
    of_variance: np.ndarray
    moments_error: float | None  # relative; for first-order cases only


def scores(path: Path, runs: int) -> Scores:
    results = pd.read_csv(str(path).replace("sbml-l3v1.xml", "results.csv")).iloc[1:]
    names = [column.removesuffix("-mean") for column in results if column.endswith("-mean")]
    mean, sd = (results[[f"{name}-{kind}" for name in names]].to_numpy() for kind in ("mean", "sd"))
    model = aj.Model(aj.ReactionNetwork.from_sbml(path), observe={name: aj.Snapshot(name) for name in names})
    values, varies = aj.simulate(model, {}, results["time"], start=0, cells=runs).data.values, sd > 0
    assert (values[:, ~varies] == mean[~varies]).all()
    error = None
    if model.dynamics.kinetics.is_affine:
        unread = aj.Data({name: np.full(len(results), np.nan) for name in names}, results["time"], start=0)
        paths, exact = aj.filter(model, unread, {}), aj.moments(model, {}, results["time"])
        np.testing.assert_allclose(exact.cov, paths.cov)
        error = max(
            np.abs(ours[varies] / theirs[varies] - 1).max()
            for ours, theirs in ((paths.predicted[0], mean), (paths.predicted_sd[0], sd))
        )
    excess = (values[:, varies] - mean[varies]) / sd[varies]
    return Scores(np.sqrt(runs) * excess.mean(axis=0), np.sqrt(runs / 2) * (np.square(excess).mean(axis=0) - 1), error)


def suite() -> None:
    """Gillespie with 10,000 runs of each case, and the moments of the first-order ones."""

    def row(path: Path) -> tuple[object, ...]:
        try:
            result = scores(path, RUNS)
        except aj.ModelError:
            return path.name[:5], "refused", "", "", ""
        outside = (
            f"{np.sum(np.abs(x) > limit)} (largest {np.abs(x).max():.1f})"
            for x, limit in zip(result, (3, 5), strict=False)
        )
        return (
            path.name[:5],
            len(result.of_mean),
            *outside,
            "" if result.moments_error is None else f"{result.moments_error:.0e}",
        )

    table(
        ["case", "checks", "means out of range", "variances out of range", "error of moments"],
        map(row, sorted(shared("data/dsmts").glob("*.xml"))),
    )


PARTS = [suite]
