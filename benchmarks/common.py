"""Settings and helpers that the suites share."""

import contextlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import aggjax as aj

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

TRANSLATION = aj.catalog.translation_inhibition()
TRANSLATION_TRUTH = {"c_p": 200.0, "d_p": 0.97, "s": 0.1, "k": 0.03, "m0": 400.0}
TRANSLATION_DESIGN = {"times": np.arange(1, 19) / 2, "exposure": 0.5}
TRANSLATION_PRIORS = dict.fromkeys(TRANSLATION_TRUTH, dist.Exponential(1e-4))

PREDATION = aj.catalog.lotka_volterra()
PREDATION_RATES = {"theta1": 0.5, "theta2": 0.0025, "theta3": 0.3}
PREDATION_DESIGN = {"times": np.arange(2.0, 21, 2), "exposure": 2.0}
PREDATION_KNOWN = {"s": 3.0, "prey0": 9.506573338471306, "predator0": 99.99020402165695}
PREDATION_PRIORS = dict.fromkeys(PREDATION_RATES, dist.Gamma(2, 10)) | PREDATION_KNOWN
LOG_RATES = np.log(list(PREDATION_RATES.values()))

GENE_TRUTH = {"gamma_R": 0.44, "k_P": 10.0, "gamma_P": 0.52, "k": 1.0, "b0": 15.0, "b1": 0.4, "b2": 7.0, "b3": 3.0}
GENE_DESIGN = {"times": np.arange(3.0, 31, 3), "exposure": 3.0, "cells": 30}


class Absent(Exception):
    """Something that a part needs is not on this machine."""


def shared(name: str) -> Path:
    if not (SHARED / name).exists():
        raise Absent(f"../shared/{name} is not beside this checkout")
    return SHARED / name


def predation_likelihood(log_rates: Any, data: aj.Data, model: aj.Model = PREDATION) -> jax.Array:
    return aj.log_likelihood(
        model, data, PREDATION_KNOWN | dict(zip(PREDATION_RATES, jax.numpy.exp(log_rates), strict=True))
    )


def gene_model() -> aj.Model:
    """The thesis takes the initial state as known; here it is the basal fixed point, in whole molecules."""
    channel = aj.Integral("k*P", aj.noise.Normal(1))
    return aj.Model(aj.catalog.gene_expression().dynamics, initial={"R": 7, "P": 131}, observe={"light": channel})


def both_filters(model: aj.Model, params: dict[str, Any], **design: Any) -> dict[str, tuple[aj.Model, aj.Data]]:
    """The same simulated cells for each filter. As in the paper, KF1's readings get their noise after averaging."""
    ((name, channel),) = model.equations.observe.items()
    averaging = aj.Model(
        model.dynamics, initial=dict(model.equations.initial), observe={name: aj.Average(channel.signal, channel.noise)}
    )
    averaged, integrated = (aj.simulate(each, params, **design).data for each in (averaging, model))
    return {"KF1": (model.ignoring_aggregation(), averaged), "KF2": (model, integrated)}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, row by row."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{each:.4g}' if isinstance(each, float) else str(each) for each in row)} |", flush=True)
    print()


def count_coverage(fits: list[aj.Fit], truth: dict[str, float]) -> list[list[Any]]:
    """For each parameter: the median over the truth, and how many 90% intervals, on a log scale, hold it."""
    rows = []
    for name in fits[0].standard_errors:
        estimates, errors = np.transpose([(fit.params[name], fit.standard_errors[name]) for fit in fits])
        is_covered = np.abs(np.log(estimates / truth[name])) < 1.645 * errors / estimates
        rows.append([name, np.median(estimates) / truth[name], f"{is_covered.sum()} of {len(fits)}"])
    return rows


def quietly(verb: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The warnings stay in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aj.InferenceWarning)
        return verb(*arguments, **options | ({"progress": False} if verb is aj.sample else {}))


def timed(verb: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = perf_counter()
    return quietly(verb, *arguments, **options), perf_counter() - began


def race(calls: dict[str, Callable[[], Any]], rounds: int = 30) -> dict[str, float]:
    """Median milliseconds."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            jax.block_until_ready(call())
            seconds[name].append(timed(lambda call=call: jax.block_until_ready(call()))[1])
    return {name: 1e3 * float(np.median(each)) for name, each in seconds.items()}


@contextlib.contextmanager
def _on_one_core() -> Iterator[None]:
    """XLA shares large matrix products among its threads, so each of those is pinned. It needs Linux."""
    cores = os.sched_getaffinity(0)

    def pin(allowed: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed)

    pin({min(cores)})
    try:
        yield
    finally:
        pin(cores)


def time_posterior(*given: Any, **options: Any) -> None:
    """The default posterior with its checks, and the wait as a multiple of one gradient on one core."""
    posterior, seconds = timed(aj.sample, *given, **options)
    target = aj.Target(*given, **options)
    centre = target.unconstrain({name: np.median(x, axis=(0, 1)) for name, x in posterior.draws.items()})
    gradient = jax.jit(jax.value_and_grad(target.log_density))
    with _on_one_core():
        calls = {"gradient": lambda: gradient(centre)}
        # For some ten seconds, since the machine's speed drifts.
        milliseconds = race(calls, rounds=1 + int(5000 / race(calls, rounds=1)["gradient"]))["gradient"]
    acceptance = np.mean(posterior.stats.get("surrogate_acceptance", np.nan))
    least = posterior.summary()["ess_bulk"].min()
    print(posterior, end="\n\n")
    table(
        ["s", "a gradient, ms", "gradient times", "accepted", "least bulk ESS"],
        [(seconds, milliseconds, 1e3 * seconds / milliseconds, acceptance, least)],
    )


def in_new_process(module: str, *arguments: Any, **environment: str) -> dict[str, Any]:
    command = [sys.executable, "-m", f"benchmarks.runs.{module}", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))


@contextlib.contextmanager
def compilations() -> Iterator[list[tuple[str, float]]]:
    """The name and duration of everything that XLA compiles meanwhile."""
    seen: list[tuple[str, float]] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append((details.get("fun_name", ""), duration))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
