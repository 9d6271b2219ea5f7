"""Whether the search finds switch times, whatever its seed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

import aggjax as aj
from aggjax.inference.density.density import TargetDensity

from .common import quietly, shared, table, timed

SEEDS = range(10)
KNOWN = {"gamma_R": 0.7, "k_P": 10.0, "gamma_P": 0.35, "k": 0.1}
LEVEL, NOISE = dist.LogNormal(np.log(30), 1), dist.LogNormal(np.log(2), 1)
# Log units within which two fits are the same optimum.
SAME = 0.05


def _numbered(stem: str, values: Any, first: int) -> dict[str, Any]:
    return {f"{stem}{index}": value for index, value in enumerate(values, first)}


def _race(
    model: aj.Model, data: aj.Data, priors: Mapping[str, Any], near: Mapping[str, float], times: list[str]
) -> None:
    """Each seed's log posterior, against the best of them all and of a descent that starts `near` the truth."""
    from scipy.optimize import minimize

    from aggjax.inference.optimisation.objective import Joint

    target = aj.Target(model, data, KNOWN | priors)
    objective = Joint(TargetDensity(model, data, KNOWN | priors, aj.LNA()), jacobian=False)

    def loss(vector: Any) -> tuple[float, np.ndarray]:
        losses, gradients = objective(np.asarray(vector)[None], np.zeros(1, int))
        return losses[0], gradients[0]

    informed = minimize(loss, target.unconstrain(near), jac=True).fun
    fits = [timed(aj.fit, model, data, KNOWN | priors, seed=seed, check=False) for seed in SEEDS]
    losses = np.array([loss(target.unconstrain(fit.params))[0] for fit, _ in fits])
    best = min(informed, losses.min())
    rows = [
        (seed, f"{short:.3f}", ", ".join(f"{fit.params[name]:.2f}" for name in times), len(fit.warnings), f"{took:.0f}")
        for seed, short, (fit, took) in zip(SEEDS, losses - best, fits, strict=True)
    ]
    table(["Seed", "Below the best", ", ".join(times), "Warnings", "Seconds"], rows)
    print(
        f"{np.sum(losses < best + SAME)} of {len(SEEDS)} seeds reach the best optimum. "
        f"A start near the truth ends {informed - best:.3f} below it."
    )


def _race_catalog(data: aj.Data, truth: Mapping[str, float], count: int) -> None:
    times = _numbered("t", [dist.Uniform(0, float(np.max(data.times)))] * count, 1)
    priors = _numbered("beta", [LEVEL] * (count + 1), 0) | times | {"s": NOISE}
    _race(aj.catalog.transcription_switches(count), data, priors, truth, list(times))


def two_pulses() -> None:
    """one cell, four switches"""
    near = _numbered("beta", [30.0] * 5, 0) | _numbered("t", [9.0, 15.0, 28.0, 36.0], 1) | {"s": 2.0}
    _race_catalog(aj.read(shared("lab-cases/two_pulses.csv"), exposure=0.5), near, 4)


def staircase() -> None:
    """three cells, five switches: two steps up, a fall, and a short late pulse"""
    truth = _numbered("beta", [10.0, 35.0, 80.0, 15.0, 90.0, 25.0], 0) | {"s": 2.0}
    truth |= _numbered("t", [6.0, 13.0, 19.0, 38.0, 40.5], 1)
    design = {"times": np.arange(1.0, 49), "exposure": 1.0, "cells": 3}
    _race_catalog(quietly(aj.simulate, aj.catalog.transcription_switches(5), KNOWN | truth, **design).data, truth, 5)


def dip_and_drug() -> None:
    """two cells, three switches: a dip given by its start and length, and an independent rise in decay"""
    network = aj.ReactionNetwork("""
        -> R;       piecewise(high, t < onset, low, t < onset + length, high)
        R -> ;      gamma_R*R
        R -> R + P; k_P*R
        P -> ;      gamma_P*(1 + boost*(t > drug))*P
    """)
    model = aj.Model(network, initial="stationary", observe={"light": aj.Integral("k*P", aj.noise.Normal("s"))})
    truth = {"high": 60.0, "low": 8.0, "onset": 29.0, "length": 3.0, "boost": 0.6, "drug": 11.0, "s": 2.0}
    data = quietly(aj.simulate, model, KNOWN | truth, np.arange(1.0, 41), exposure=1.0, cells=2).data
    priors = dict.fromkeys(["onset", "drug"], dist.Uniform(0, 40)) | dict.fromkeys(["high", "low"], LEVEL)
    priors |= {"length": dist.LogNormal(1.5, 1), "boost": dist.LogNormal(0, 1), "s": NOISE}
    _race(model, data, priors, truth, ["onset", "length", "drug"])


PARTS = [two_pulses, staircase, dip_and_drug]
