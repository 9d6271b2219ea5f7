"""Sliding sums, bad frames and counts."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import case_studies
from .case_studies import SPOT
from .common import count_coverage, quietly, race, shared, table, timed

SPOT_TRUTH = {"k_on": 0.3, "k_off": 0.4, "r": 20.0, "v": 1500.0, "s": 15_000.0}
SPOT_PRIORS = {name: dist.LogNormal(np.log(x), 2) for name, x in {"k_on": 1, "k_off": 1, "r": 10, "s": 1e4}.items()}
QUICK: dict[str, Any] = {"search": False, "check": False}


def _log_normals(**centres_and_widths: tuple[float, float]) -> dict[str, Any]:
    return {name: dist.LogNormal(np.log(centre), width) for name, (centre, width) in centres_and_widths.items()}


def simulate_spots(seed: int) -> aj.Data:
    times = (19 + np.arange(90)) / 3
    return aj.simulate(SPOT, SPOT_TRUTH, times, exposure=19 / 3, overlap=True, cells=60, seed=seed).data


def spot_fit() -> None:
    """60 nuclei of 90 frames with a window of 19, from wide priors and with the checks; run it alone"""
    fit, seconds = timed(aj.fit, SPOT, simulate_spots(0), SPOT_PRIORS | {"v": 1500}, method=aj.LNA(restart=False))
    print(fit, f"{seconds:.0f} s", sep="\n")


def spot_recovery(datasets: int = 20) -> None:
    """the switching rates from such exactly simulated movies; Hybrid begins at the other's estimates"""
    fits: dict[str, list[aj.Fit]] = {"LNA(restart=False)": [], "Hybrid": []}
    for seed in range(datasets):
        data = simulate_spots(seed)
        first = quietly(aj.fit, SPOT, data, SPOT_PRIORS | {"v": 1500}, method=aj.LNA(restart=False), check=False)
        starts = {name: aj.Free(first.params[name]) for name in SPOT_PRIORS} | {"v": 1500}
        fits["LNA(restart=False)"].append(first)
        fits["Hybrid"].append(quietly(aj.fit, SPOT, data, starts, method=aj.Hybrid({}), **QUICK))
    rows = [[method, *row] for method, own in fits.items() for row in count_coverage(own, SPOT_TRUTH)]
    table(["Method", "Parameter", "Median over the truth", "90% intervals that cover"], rows)


def _hes5_model(noise: Any) -> aj.Model:
    lines = "-> R; am\nR -> ; log(2)/30*R\nR -> R + P; ap*R\nP -> ; log(2)/90*P\ng ~ fluctuating(1, cv, timescale)"
    return aj.Model(aj.ReactionNetwork(lines), initial="stationary", observe={"y": aj.Snapshot("g*P", noise)})


def bad_frame() -> None:
    """one real reading of 525 made 2.5 times too bright, and what each noise's gradient costs"""
    clean = aj.read(shared("data/studies/hes5.csv"))
    values = np.array(clean.values[..., 0])
    values[2, 30] *= 2.5
    spoilt = aj.Data(values, clean.times)
    priors = _log_normals(am=(1, 2), ap=(10, 2), s=(1500, 1), cv=(0.3, 1), timescale=(2000, 1))
    normal = aj.noise.Normal("s")
    rows = []
    calls = {}
    for noise in (normal, aj.noise.StudentT("s", 4), aj.noise.Outliers(normal, 0.005, 3e4)):
        model = _hes5_model(noise)
        before, after = (quietly(aj.fit, model, data, priors, check=False) for data in (clean, spoilt))
        shift = max(abs(after.params[name] - before.params[name]) / x for name, x in before.standard_errors.items())
        outlier = quietly(aj.smooth, model, spoilt, after).outlier[..., 0]
        rows.append([repr(noise), before.params["s"], after.params["s"], shift, outlier[2, 30], (outlier > 0.5).sum()])
        gradient = jax.jit(jax.grad(lambda params, model=model: aj.log_likelihood(model, spoilt, params)))
        calls[repr(noise)] = lambda gradient=gradient, fit=after: gradient(fit.params)
    times = list(race(calls, 50).values())
    header = ["Noise", "s, clean", "s, spoilt", "Largest shift, in errors", "Its probability", "Flagged", "Gradient"]
    table(header, ([*row, time / times[0]] for row, time in zip(rows, times, strict=True)))


def bad_frame_coverage(datasets: int = 100) -> None:
    """2% of the frames of exactly simulated cells have an error 30 times the noise"""
    network = aj.ReactionNetwork("-> P; c\nP -> ; d*P")
    normal = aj.noise.Normal("s")
    models = {
        name: aj.Model(network, initial="stationary", observe={"y": aj.Integral("k*P", noise)})
        for name, noise in (("Outliers", aj.noise.Outliers(normal, 0.02, 60)), ("Normal", normal))
    }
    truth = {"c": 100.0, "d": 0.5, "k": 0.8, "s": 2.0}
    priors = _log_normals(c=(50, 2), d=(1, 2), k=(1, 2), s=(1, 2))
    times = np.arange(1, 61) / 2
    sets = [aj.simulate(models["Outliers"], truth, times, exposure=0.5, cells=20, seed=x).data for x in range(datasets)]
    rows = []
    for name, model in models.items():
        rows += [[name, *x] for x in count_coverage([quietly(aj.fit, model, x, priors, **QUICK) for x in sets], truth)]
    table(["Noise", "Parameter", "Median over the truth", "90% intervals that cover"], rows)


def measles() -> None:
    """weekly reports as a Count: each method's gradient and optimum, which the particle filter then judges"""
    model, data, *_ = case_studies.measles()
    params = {"Beta": aj.Free(5), "rho": aj.Free(0.5, 0, 1), "eta": aj.Free(0.06, 0, 1)}
    methods = {"LNA()": aj.LNA(), "EP(iterations=0)": aj.EP(iterations=0), "EP()": aj.EP()}
    point = {"Beta": 4.17, "eta": 0.581, "rho": 0.072}
    gradients = {
        name: jax.jit(jax.grad(lambda x, method=method: aj.log_likelihood(model, data, x, method=method)))
        for name, method in methods.items()
    }
    times = race({name: lambda each=each: each(point) for name, each in gradients.items()}, 50)
    rows = []
    for name, method in methods.items():
        fit, seconds = timed(quietly, aj.fit, model, data, params, method=method)
        exact = [aj.log_likelihood(model, data, fit.params, method=aj.Particle(5000, seed)) for seed in range(3)]
        judged = np.logaddexp.reduce(exact) - np.log(len(exact))
        rows.append([name, times[name] / times["LNA()"], seconds, *map(fit.params.get, params), f"{judged:.1f}"])
    table(["Method", "Gradient, over the LNA's", "Fit, s", *params, "By particles"], rows)


PARTS = [spot_fit, spot_recovery, bad_frame, bad_frame_coverage, measles]
