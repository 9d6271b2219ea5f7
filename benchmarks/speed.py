"""Times and ratios. Rivals are timed in turn within one process, so that the machine's noise hits all alike."""

import functools
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from . import common
from .common import (
    LOG_RATES,
    PREDATION,
    Absent,
    in_new_process,
    predation_likelihood,
    race,
    shared,
    table,
    timed,
)

EXACT = -1760.11100


def with_gradient(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return functools.partial(jax.jit(jax.value_and_grad(function)), *jax.device_put(arguments))


def published_cells(kind: str = "integrated") -> aj.Data:
    return aj.read(shared(f"data/folia2018/lotka_volterra_{kind}.csv"), exposure=2)


def needs(module: str) -> Any:
    if importlib.util.find_spec(module) is None:
        raise Absent(f"{module} is not installed")
    return importlib.import_module(module)


def kernel() -> None:
    """Value and gradient for the 40 published Lotka-Volterra cells, with the model typed as text."""
    sys.path.append(str(shared("yardsticks")))
    yardsticks, data = importlib.import_module("lotka_volterra"), published_cells()
    calls = {
        name: with_gradient(getattr(yardsticks, name)(yardsticks.published()), LOG_RATES) for name in ("plain", "tuned")
    }
    calls["aggjax"] = with_gradient(lambda log_rates: predation_likelihood(log_rates, data), LOG_RATES)
    times, errors = race(calls), {name: float(call()[0]) - EXACT for name, call in calls.items()}
    if compiler := shutil.which("g++"):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [compiler, "-O3", "-march=native", shared("yardsticks/limit.cpp"), "-o", f"{folder}/limit"], check=True
            )
            output = subprocess.check_output(
                [f"{folder}/limit", shared("data/folia2018/lotka_volterra_integrated.csv")], text=True
            )
        milliseconds, value = map(float, re.findall(r"-?[0-9.]+", output)[:2])
        times["limit.cpp"], errors["limit.cpp"] = milliseconds, value - EXACT
    print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}\n")
    table(
        ["version", "ms", "error", "its time over ours"],
        ((name, x, f"{errors[name]:.0e}", x / times["aggjax"]) for name, x in times.items()),
    )


def _extended_kalman(dynamax: Any, values: np.ndarray, settings: dict[str, Any], log_rates: jax.Array) -> jax.Array:
    changes, rates = jnp.array([[1.0, -1, 0], [0, 1, -1]]), jnp.exp(log_rates)

    def function(f: Callable[..., Any]) -> Any:
        return SimpleNamespace(f=f)

    def propensities(x: jax.Array) -> jax.Array:
        return rates * jnp.array([x[0], x[0] * x[1], x[1]])

    # Its first reading is at the start, so it gets one that the known initial state explains exactly.
    start = jnp.array([common.PREDATION_KNOWN["prey0"], common.PREDATION_KNOWN["predator0"]])
    params = SimpleNamespace(
        initial=SimpleNamespace(mean=function(lambda: start), cov=function(lambda: jnp.zeros((2, 2)))),
        dynamics=SimpleNamespace(
            drift=function(lambda x, u, t: changes @ propensities(x)),
            diffusion_coefficient=function(lambda x, u, t: changes),
            diffusion_cov=function(lambda x, u, t: jnp.diag(propensities(x))),
        ),
        emissions=SimpleNamespace(
            emission_function=function(lambda x, u, t: x[:1]), emission_cov=function(lambda x, u, t: 9 * jnp.eye(1))
        ),
    )
    module = importlib.import_module(f"{dynamax.__name__}.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf")
    options = {
        "filter_hyperparams": dynamax.EKFHyperParams(diffeqsolve_settings=settings),
        "output_fields": [],
        "warn": False,
    }

    def cell(series: jax.Array) -> jax.Array:
        series = jnp.append(start[0], series)[:, None]
        return module.extended_kalman_filter(params, series, 2.0 * jnp.arange(11)[:, None], **options).marginal_loglik

    return (jax.vmap(cell)(values) + jnp.log(2 * jnp.pi * 9) / 2).sum()


def _fixed_steps(count: int) -> dict[str, Any]:
    return {"solver": diffrax.Tsit5(), "dt0": 2 / count, "max_steps": count + 1}


def snapshots() -> None:
    """Value and gradient on the averaged Lotka-Volterra cells, against cd-dynamax's extended Kalman filter."""
    dynamax, data = needs("cd_dynamax"), published_cells("averaged")
    ours = functools.partial(predation_likelihood, model=PREDATION.ignoring_aggregation())
    calls = {"aggjax": with_gradient(ours, LOG_RATES, data)}
    options = {f"Tsit5, {n} fixed steps": _fixed_steps(n) for n in (4, 6, 9)}
    options["Tsit5, adaptive"] = {
        "solver": diffrax.Tsit5(),
        "dt0": 0.5,
        "max_steps": 32,
        "stepsize_controller": diffrax.PIDController(1e-5, 1e-5),
    }
    function = functools.partial(_extended_kalman, dynamax, data.values[..., 0])
    for name, settings in options.items():
        calls[f"{name}, reverse"] = with_gradient(functools.partial(function, settings), LOG_RATES)
        forward = functools.partial(function, settings | {"adjoint": diffrax.ForwardMode()})
        calls[f"{name}, forward"] = functools.partial(
            jax.jit(jax.jacfwd(lambda x, f=forward: (f(x),) * 2, has_aux=True)), LOG_RATES
        )
    # Its filter differs slightly from ours, so each is judged against its own converged value.
    limits = dict.fromkeys(calls, float(jax.jit(lambda x: function(_fixed_steps(60), x))(LOG_RATES)))
    limits["aggjax"] = -1626.51839
    errors = {name: float(min(call(), key=np.ndim)) - limits[name] for name, call in calls.items()}
    times = race(calls, rounds=15)
    table(
        ["version", "ms", "error", "its time over ours"],
        ((name, x, f"{errors[name]:.0e}", x / times["aggjax"]) for name, x in times.items()),
    )


def gillespie() -> None:
    """2,048 Lotka-Volterra cells for 20 minutes, against rebop, which gives no integrals and uses one core."""
    rebop, cells, times = needs("rebop"), 2048, np.arange(2.0, 21, 2)
    network = rebop.Gillespie()
    for reaction in [(0.5, ["X"], ["X", "X"]), (0.0025, ["X", "Y"], ["Y", "Y"]), (0.3, ["Y"], [])]:
        network.add_reaction(*reaction)
    params = common.PREDATION_RATES | {"s": 3.0}
    start = {"X": 10, "Y": 100}
    options = {"params": {}, "sparse": None, "var_names": None}

    def bare(seed: int) -> int:
        network.gillespie.set_init(start)
        return network.gillespie.run(20, 10, seed=seed, **options)[1]["X"][5]

    calls = {
        "aggjax": lambda: aj.simulate(PREDATION, params, times, exposure=2, cells=cells).states[:, 4, 0],
        "rebop": lambda: np.array([network.run(start, 20, 10, rng=seed)["X"].values[5] for seed in range(cells)]),
        "rebop, without its xarray wrapper": lambda: np.array([bare(seed) for seed in range(cells)]),
    }
    milliseconds = race(calls, rounds=3)
    table(
        ["simulator", "ms", "mean prey at time 10"],
        ((name, x, float(calls[name]().mean())) for name, x in milliseconds.items()),
    )


def cold() -> None:
    """Seconds from a new interpreter to a published posterior, over two rounds."""
    shared("data/folia2018")
    runs: dict[tuple[str, str], list[dict[str, float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        for name in ("lotka_volterra", "translation"):
            run = functools.partial(in_new_process, "cold", name)
            for _ in range(2):
                runs.setdefault((name, "defaults"), []).append(run())
                runs.setdefault((name, "no checks"), []).append(run("check=false"))
            for label in ("short", "short, second run"):
                runs[name, label] = [run("draws=300", "warmup=100", **cache)]
    table(
        ["model", "run", "each total", *(titles := list(runs[name, label][0]))],
        (
            (
                *key,
                " ".join(f"{x['total']:.1f}" for x in each),
                *(f"{np.median([x[t] for x in each]):.1f}" for t in titles),
            )
            for key, each in runs.items()
        ),
    )


def scaling() -> None:
    """Value and gradient for Lotka-Volterra, as the cells and the series grow."""
    few = published_cells()
    sets = {
        f"{40 * copies} cells": aj.Data(np.tile(few.values, (copies, 1, 1)), few.times[0], exposure=2)
        for copies in (1, 10, 100)
    }
    # Near its fixed point the system does the same throughout, and nothing dies out.
    steady = {"prey0": 12_000.0, "predator0": 20_000.0, "theta2": 2.5e-5, "s": 3.0}
    long = aj.simulate(
        PREDATION, common.PREDATION_RATES | steady, np.arange(1, 1001) / 5, exposure=0.2, cells=40, simulator="lna"
    ).data
    calls = {name: with_gradient(predation_likelihood, LOG_RATES, data) for name, data in sets.items()}
    for count in (100, 1000):
        data = aj.Data(long.values[:, :count], long.times[0, :count], exposure=0.2)
        calls[f"{count} readings"] = with_gradient(
            lambda rates, data: aj.log_likelihood(PREDATION, data, steady | rates),
            {"theta1": 0.5, "theta2": 2.5e-5, "theta3": 0.3},
            data,
        )
    table(["size", "ms"], race(calls, rounds=9).items())


def species() -> None:
    """Chains of conversions, with a rate for each step, over 10 cells of 10 readings. The nonlinear ones saturate."""

    def rows() -> Iterator[tuple[Any, ...]]:
        for count in (2, 5, 10, 20, 40):
            row: list[Any] = [count]
            for law in ("k{0}*X{0}", "k{0}*X{0}/(1 + X{0}/500)"):
                steps = [f"X{i} -> {f'X{i + 1}' if i + 1 < count else ''}; {law.format(i)}" for i in range(count)]
                observe = {"y": aj.Integral(f"X{count - 1}", aj.noise.Normal(2))}
                model = aj.Model(
                    aj.ReactionNetwork(["-> X0; 100", *steps]),
                    initial={f"X{i}": 50 for i in range(count)},
                    observe=observe,
                )
                data = aj.Data(np.random.default_rng(0).normal(55, 5, (10, 10)), np.arange(1, 11), exposure=1)
                call = with_gradient(
                    lambda rates, model=model, data=data: aj.log_likelihood(model, data, rates),
                    dict.fromkeys(model.parameters, 1.0),
                )
                began = perf_counter()
                assert np.isfinite(call()[0])
                row += [f"{perf_counter() - began:.1f}", race({"": call}, rounds=3)[""]]
            yield tuple(row)

    table(["species", "linear: first call, s", "ms", "nonlinear: first call, s", "ms"], rows())


def separate_cells() -> None:
    """An mRNA-and-protein model fitted to each of 1,079 real transfected cells (Fröhlich et al. 2018)."""
    data = aj.read(shared("data/lab-files/egfp_1079_cells.xlsx"), time_scale=1 / 3600, start=0)
    network = aj.ReactionNetwork("R -> ; delta*R\nR -> R + P; k*R\nP -> ; gamma*P")
    model = aj.Model(
        network, initial={"R": "m0", "P": 0}, observe={"gfp": aj.Snapshot("scale*P + 7", aj.noise.Normal("s"))}
    )
    priors = {
        "delta": dist.LogNormal(-1.5, 1),
        "gamma": dist.LogNormal(-4, 1),
        "m0": dist.LogNormal(5, 2),
        "scale": dist.LogNormal(-3, 2),
        "s": dist.LogNormal(1, 1),
    }
    fit, seconds = timed(aj.fit, model, data, priors | {"k": 100}, pooled=False)
    print(f"{seconds:.0f} s; {fit.converged.sum()} of {len(data)} converged.", *fit.warnings, sep="\n")
    table(
        ["parameter", "lower quartile", "median", "upper quartile"],
        ((name, *np.nanpercentile(fit.params[name], [25, 50, 75])) for name in priors),
    )


def single_precision() -> None:
    """The 40 Lotka-Volterra cells with JAX_ENABLE_X64=0."""
    shared("data/folia2018")
    double, single = (in_new_process("gradient", "cells", 1, JAX_ENABLE_X64=flag) for flag in "10")
    gradient_error = np.abs(np.array(single["gradient"]) / double["gradient"] - 1).max()
    print(f"The value is off by {single['value'] - EXACT:.1e}, and the gradient by a fraction of {gradient_error:.1e}.")


PARTS = [kernel, snapshots, gillespie, cold, scaling, species, separate_cells, single_precision]
