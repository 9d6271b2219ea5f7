"""The hybrid filter on bursting genes."""

import importlib.util
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import common
from .common import quietly, table, timed

GENE, REFRACTORY = aj.catalog.two_state_promoter(), aj.catalog.refractory_promoter()
KNOWN = {"gamma_R": 0.7, "k_P": 20.0, "gamma_P": 1.9, "k": 12.0}
TRUTH = {"k_on": 0.5, "k_off": 8.0, "k_R": 80.0, "s": 5.0}
PRIORS = KNOWN | {name: dist.LogNormal(np.log(x), 2) for name, x in {"k_on": 1, "k_off": 1, "k_R": 20, "s": 10}.items()}
METHOD = aj.Hybrid({"R": 45})


def _read_cells() -> aj.Data:
    return aj.read(common.shared("lab-cases/bursting.csv"), exposure=1 / 12)


def fit() -> None:
    """the bursting cells in ../shared, from wide priors; run it alone, for a cold start"""
    result, seconds = timed(aj.fit, GENE, _read_cells(), PRIORS, method=METHOD)
    print(result, result.checks[["figure", "passed"]], f"{seconds:.0f} s", sep="\n")


def sample() -> None:
    """their posterior; run it alone"""
    common.time_posterior(GENE, _read_cells(), PRIORS, method=METHOD)


def gradient() -> None:
    """against the dense sketch in ../shared, which has the same lattice and the same value"""
    found: Any = importlib.util.spec_from_file_location("sketch", common.shared("yardsticks/hybrid.py"))
    found.loader.exec_module(sketch := importlib.util.module_from_spec(found))
    data, point = _read_cells(), np.log(list(TRUTH.values()))
    calls = {
        "Hybrid": lambda x: aj.log_likelihood(GENE, data, x, method=aj.Hybrid({"R": 44})),
        "the sketch": lambda x: sketch.log_likelihood(x, data.values[..., 0], 1 / 12),
    }
    slopes = {
        name: jax.jit(jax.value_and_grad(lambda x, f=f: f(KNOWN | dict(zip(TRUTH, jax.numpy.exp(x), strict=True)))))
        for name, f in calls.items()
    }
    times = common.race({name: lambda f=f: f(point) for name, f in slopes.items()}, rounds=5)
    table(["", "log-likelihood", "ms"], ([name, f"{f(point)[0]:.4f}", times[name]] for name, f in slopes.items()))


def recovery(datasets: int = 40) -> None:
    """maximum likelihood for 12 cells of 120 readings, simulated exactly, in two regimes"""
    regimes = {"short bursts": TRUTH | {"k_off": 6.0, "k_R": 40.0}, "long bursts": TRUTH | {"k_off": 1.0, "k_R": 12.0}}
    rows, free = [], KNOWN | dict.fromkeys(TRUTH, aj.Free(3))
    for regime, truth in regimes.items():
        fits = []
        for seed in range(datasets):
            data = aj.simulate(GENE, KNOWN | truth, np.arange(1, 121) / 6, exposure=1 / 6, cells=12, seed=seed).data
            fits.append(quietly(aj.fit, GENE, data, free, method=aj.Hybrid({"R": 40}), check=False).summary())
        for name in ("k_on", "k_off", "k_R"):
            estimates, errors = np.transpose([each.loc[name] for each in fits])
            covered = np.mean(np.abs(estimates - truth[name]) < 1.645 * errors)
            noise = np.median(np.random.default_rng(0).choice(estimates, (2000, datasets)), axis=1).std()
            rows.append([regime, name, truth[name], f"{np.median(estimates):.3f} ± {noise:.3f}", f"{covered:.0%}"])
    table(["regime", "", "truth", "median", "covered by 1.645 standard errors"], rows)


def refractory(datasets: int = 3) -> None:
    """AIC of the refractory promoter less that of the two-state one, on 32 cells of each, off for 4 h at a time"""
    rates = KNOWN | {"k_off": 2.0, "k_R": 16.0, "s": 5.0}
    truths = {"two-state": (GENE, {"k_on": 0.25}), "refractory": (REFRACTORY, {"k_on": 0.5, "k_recover": 0.5})}
    rows = []
    for name, (model, own) in truths.items():
        for seed in range(datasets):
            data = aj.simulate(model, rates | own, np.arange(1, 193) / 4, exposure=1 / 4, cells=32, seed=seed).data
            aic = []
            for each, _ in truths.values():
                params = {key: KNOWN.get(key, aj.Free(3)) for key in each.parameters}
                aic.append(quietly(aj.fit, each, data, params, method=aj.Hybrid({"R": 35}), check=False))
            ranked = quietly(aj.compare, dict(zip(truths, aic, strict=True)))["aic"]
            rows.append([name, seed, ranked["refractory"] - ranked["two-state"]])
    table(["truth", "seed", "difference"], rows)


PARTS = [fit, gradient, sample, recovery, refractory]
