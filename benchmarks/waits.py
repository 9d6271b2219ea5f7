"""The whole wait for groups, populations, delays and the README's command, and the surrogate's exactness."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import case_studies
from .common import (
    TRANSLATION,
    TRANSLATION_DESIGN,
    TRANSLATION_PRIORS,
    TRANSLATION_TRUTH,
    race,
    shared,
    table,
    timed,
)
from .engines import make_oscillator

_WIDE = {name: dist.LogNormal(np.log(2 * value), 2) for name, value in TRANSLATION_TRUTH.items()}


def command() -> None:
    """the README's first command, with an empty compilation cache"""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        program = [sys.executable, "-m", "aggjax_command"]
        subprocess.run([*program, "example", folder, "--question", "bursts"], check=True, capture_output=True)
        arguments = [*program, "fit", str(Path(folder, "study.toml"))]
        print(f"{timed(subprocess.run, arguments, env=environment, check=True, capture_output=True)[1]:.0f} s")


def groups() -> None:
    """a fit with a decay rate for each group of 4 cells; the first row only warms the process"""

    def row(count: int) -> tuple[int, float]:
        rates = np.repeat(np.random.default_rng(0).lognormal(0, 0.3, count), 4)
        labels = {"dish": [f"dish {cell // 4}" for cell in range(4 * count)]}
        data = aj.simulate(TRANSLATION, TRANSLATION_TRUTH | {"d_p": rates}, labels=labels, **TRANSLATION_DESIGN).data
        return count, timed(aj.fit, TRANSLATION, data, _WIDE | {"d_p": aj.ByGroup(_WIDE["d_p"], "dish")})[1]

    table(["Groups", "s"], map(row, (3, 12, 120)))


def _measure_draws(*given: Any, **options: Any) -> tuple[aj.Posterior, float]:
    """With the seconds for each effective draw."""
    posterior, seconds = timed(aj.sample, *given, **options)
    return posterior, seconds / posterior.summary()["ess_bulk"].min()


def gains() -> None:
    """the oscillator with a Population of gains: the default, which starts cold, and then true gradients"""
    model, data, priors, truth = make_oscillator()
    data = aj.simulate(model, truth | {"p7": aj.Population(0.1, 0.3)}, data.times[0], exposure=0.5, cells=48).data
    priors["p7"] = aj.Population(priors["p7"], dist.LogNormal(-1, 1))

    def row(surrogate: Any) -> tuple[Any, ...]:
        posterior, seconds = timed(aj.sample, model, data, priors, surrogate=surrogate)
        least = posterior.summary()["ess_bulk"].min()
        accepted = np.mean(posterior.stats.get("surrogate_acceptance", np.nan))
        return str(surrogate), seconds, least, accepted, 1e3 * seconds / least

    table(["surrogate=", "s", "Least bulk ESS", "Accepted", "ms for each effective draw"], map(row, ("auto", False)))


def _make_hard_cases() -> dict[str, tuple[aj.Model, aj.Data, dict[str, Any]]]:
    gene = aj.ReactionNetwork("-> R; a\nR -> ; g*R\nR -> R + P; b*R\nP -> ; d*P")
    ridge = aj.Model(gene, initial="stationary", observe={"y": aj.Integral("k*P", aj.noise.Normal("s"))})
    rates = {"a": 20, "g": 0.4, "b": 8, "d": 1.5, "k": 0.5, "s": 2}
    stepped = aj.ReactionNetwork("-> P; piecewise(a, t < t1, b)\nP -> ; d*P")
    switch = aj.Model(stepped, initial={"P": 100}, observe={"y": aj.Snapshot("P", aj.noise.Normal(5))})
    levels = {"a": dist.LogNormal(4, 1), "b": dist.LogNormal(4, 1), "d": dist.LogNormal(-1, 1)}
    return {
        "a ridge": (
            ridge,
            aj.simulate(ridge, rates, np.arange(1, 49) / 2, exposure=0.5, cells=16, seed=1).data,
            {name: dist.LogNormal(np.log(x) + 0.3, 0.5 if name in "gd" else 1.0) for name, x in rates.items()},
        ),
        "a noise near zero (KF1)": (
            TRANSLATION.ignoring_aggregation(),
            aj.read(shared("data/folia2018/translation_averaged.csv"), start=0),
            TRANSLATION_PRIORS,
        ),
        "a switch time": (
            switch,
            aj.simulate(switch, {"a": 50, "b": 80, "t1": 3, "d": 0.5}, np.arange(1, 13) / 2, cells=6).data,
            levels | {"t1": dist.Uniform(0, 6)},
        ),
        "a cv near zero": (
            TRANSLATION,
            aj.simulate(TRANSLATION, TRANSLATION_TRUTH, cells=20, **TRANSLATION_DESIGN).data,
            _WIDE | {"d_p": aj.Population(dist.LogNormal(0, 1), dist.HalfNormal(0.5))},
        ),
    }


def exactness(draws: int = 10_000) -> None:
    """long runs on a surrogate, forced, against true gradients: the largest gap in a 2.5%, 50% or 97.5% point"""

    def row(name: str, given: Any) -> tuple[Any, ...]:
        runs = [_measure_draws(*given, draws=draws, check=False, surrogate=x) for x in (False, True)]
        exact, taught = (posterior.draws for posterior, _ in runs)
        points = [0.025, 0.5, 0.975]
        gaps = [
            np.abs(np.quantile(taught[x], points) - np.quantile(exact[x], points)).max() / np.std(exact[x])
            for x in exact
            if np.ndim(exact[x]) == 2
        ]
        accepted = np.mean(runs[1][0].stats.get("surrogate_acceptance", np.nan))
        return name, max(gaps), accepted, runs[1][1] / runs[0][1]

    header = ["Case", "Largest gap, in sd", "Accepted", "Time for each effective draw, over true gradients'"]
    table(header, (row(*case) for case in _make_hard_cases().items()))


def delay() -> None:
    """the gradient of Burton and others' model on one Hes5 cell, by the delay in minutes"""
    model, data, *_ = case_studies.hes5()
    gradient = jax.jit(jax.grad(lambda params: aj.log_likelihood(model, data, params)))
    point = {"h": 4.0, "K": 30000.0, "am": 2.0, "ap": 15.0}
    times = race({str(tau): lambda tau=tau: gradient(point | {"tau": tau}) for tau in (30.0, 10.0, 5.0, 1.0, 0.1)}, 9)
    table(["Delay", "ms", "Over the longest's"], ((tau, ms, ms / times["30.0"]) for tau, ms in times.items()))


PARTS = [command, groups, gains, exactness, delay]
