"""Dividing cells, and doses."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import case_studies
from .common import count_coverage, quietly, race, table, timed

GENE = "-> R; a\nR -> ; 1.2*R\nR -> R + P; b*R\nP -> ; d*P"
DIVIDING = aj.Model(
    aj.ReactionNetwork(f"{GENE}\nat division: R = binomial(R, 0.5), P = binomial(P, 0.5)"),
    initial={"R": "R0", "P": "P0"},
    observe={"light": aj.Integral("k*P", aj.noise.Normal("s"))},
)
TRUTH = {"a": 30.0, "b": 6.0, "d": 0.3, "k": 0.5, "s": 1.5, "R0": 12.0, "P0": 200.0}
_FRAMES = 8  # in a cycle, on average
_EXPOSURE = 0.4


def simulate_trees(trees: int, generations: int, seed: int = 0, cycle: Any = _FRAMES * _EXPOSURE) -> aj.Data:
    times = np.arange(1, _FRAMES * generations + 1) * _EXPOSURE
    return aj.simulate(DIVIDING, TRUTH, times, exposure=_EXPOSURE, cells=trees, cycle=cycle, seed=seed).data


def gain(experiments: int = 60) -> None:
    """exactly simulated experiments of 8 trees and 4 generations, with the gain and the founders' counts unknown"""
    priors = {name: dist.LogNormal(np.log(2 * value), 2) for name, value in TRUTH.items()}
    fits = [
        quietly(aj.fit, DIVIDING, simulate_trees(8, 4, seed), priors, search=False, check=False)
        for seed in range(experiments)
    ]
    table(["Parameter", "Median over the truth", "90% intervals that cover"], count_coverage(fits, TRUTH))


def gradient() -> None:
    """trees of 5 generations, against the same cells with no parents; run it alone"""
    single = aj.Model(aj.ReactionNetwork(GENE), initial={"R": "R0", "P": "P0"}, observe=DIVIDING.equations.observe)
    calls = {}
    for trees in (16, 64, 256):
        data = simulate_trees(trees, 5)
        values, times = (x[~np.isnan(data.values[..., 0])].reshape(len(data), -1) for x in (data.values, data.times))
        unrelated = aj.Data(values, times, exposure=_EXPOSURE, start="first")
        for name, model, cells in (("trees", DIVIDING, data), ("cells", single, unrelated)):
            compiled = jax.jit(jax.grad(lambda x, model=model, cells=cells: aj.log_likelihood(model, cells, x)))
            calls[f"{trees} {name}"] = lambda compiled=compiled: compiled(TRUTH)
    ms = race(calls)
    rows = [(n, 31 * n, ms[f"{n} trees"], ms[f"{n} trees"] / ms[f"{n} cells"]) for n in (16, 64, 256)]
    table(["Trees", "Cells", "ms", "Over as many independent cells"], rows)


def fit_phenobarbital() -> aj.Fit:
    model, data, *_ = case_studies.phenobarbital()
    params = {name: aj.Population(aj.Free(mean), aj.Free(0.2)) for name, mean in {"CL": 0.005, "V": 1}.items()}
    params |= {"th": aj.Free(0.1, -np.inf), "s": aj.Free(0.1)}
    return quietly(aj.fit, model, data, params)


def compare_with_nonmem(fit: aj.Fit) -> dict[str, tuple[float, float]]:
    """Ours and theirs."""
    answers = case_studies.phenobarbital().answers
    found = fit.derive(**{f"our_{name}": text for name, (text, _) in answers.items()})["estimate"]
    return {name: (found[f"our_{name}"], theirs) for name, (_, theirs) in answers.items()}


def phenobarbital() -> None:
    """59 newborns with their own doses"""
    fit = fit_phenobarbital()
    rows = [(name, ours, theirs, ours / theirs) for name, (ours, theirs) in compare_with_nonmem(fit).items()]
    table(["", "Ours", "NONMEM", "Ratio"], rows)
    print(fit.checks.to_string(), *fit.warnings, sep="\n")


def mothers() -> None:
    """6 mother cells of E. coli, whose length and fluorescence share an uneven division"""
    model, data, *_ = case_studies.mothers()
    starts = {"growth": 0.01, "make": 1500, "sL": 0.005, "sF": 500, "uneven": 0.03, "eL": 0.05, "eF": 5000}
    params: dict[str, Any] = {name: aj.Free(value) for name, value in starts.items()}
    params |= {"share": aj.Free(0.5, 0, 1), "L0": aj.PerCell(aj.Free(2)), "F0": aj.PerCell(aj.Free(2e5))}
    fit, seconds = timed(aj.fit, model, data, params)
    print(data, fit, fit.checks.to_string(), f"{seconds:.0f} s", sep="\n")


PARTS = [gain, gradient, phenobarbital, mothers]
