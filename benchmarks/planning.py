"""The errors that `aj.design` foresees, beside the scatter of fits."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import aggjax as aj

from .common import quietly, table

_DECAY = {"c_p": 200, "d_p": 0.97, "m0": 400, "k": 0.03, "s": 0.1}
_SPARSE = aj.Model(
    aj.ReactionNetwork("-> P; c\nP -> ; d*P"),
    initial="stationary",
    observe={"y": aj.Integral("k*P", aj.noise.Normal(0.05))},
)
# The model, its true values, and what is inferred in another way than by a `Free`.
CASES: dict[str, tuple[aj.Model, dict[str, Any], dict[str, Any]]] = {
    "decay": (aj.catalog.translation_inhibition(), _DECAY, {}),
    "half a molecule": (_SPARSE, {"c": 0.5, "d": 1, "k": 1}, {}),
    "a population": (
        aj.catalog.translation_inhibition(),
        _DECAY | {"d_p": aj.Population(0.97, 0.2)},
        {"d_p": aj.Population(aj.Free(1.0), aj.Free(0.2))},
    ),
}
PLANS = {"short": (0.25, 6, 40), "long": (0.75, 12, 80)}  # the exposure, the length and the cells


def _compare(name: str, repeats: int) -> Iterator[tuple[Any, ...]]:
    model, truth, own = CASES[name]
    params = {key: own[key] if key in own else aj.Free(value) for key, value in truth.items()}
    for plan, (exposure, length, cells) in PLANS.items():
        times = np.arange(1, length / exposure + 1) * exposure
        sets = [aj.simulate(model, truth, times, exposure=exposure, cells=cells, seed=i).data for i in range(repeats)]
        foreseen = aj.design(model, {plan: sets[0]}, params, truth)[plan]
        fits = [quietly(aj.fit, model, data, params, search=False, check=False) for data in sets]
        ratios = {row: error / np.std([fit.params[row] for fit in fits], ddof=1) for row, error in foreseen.items()}
        yield name, plan, ", ".join(f"{row} {ratio:.2f}" for row, ratio in ratios.items())


def scatter(repeats: int = 100) -> None:
    """each foreseen error over the sd of 100 fits to exactly simulated cells"""
    table(["Model", "Plan", "Foreseen over seen"], (row for name in CASES for row in _compare(name, repeats)))


PARTS = [scatter]
