"""Small experiments that are simulated exactly, and fitted with the model that made them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from .common import TRANSLATION, TRANSLATION_DESIGN, TRANSLATION_TRUTH, quietly


class Case(NamedTuple):
    model: aj.Model
    truth: dict[str, Any]
    design: dict[str, Any]  # the arguments of `simulate`
    given: Mapping[str, Any] = {}  # fixed values and priors. Any other has a wide prior about its truth.
    options: Mapping[str, Any] = {}  # of `fit`
    missing: float = 0.0  # the share of readings that are lost
    is_hard: bool = True  # it has low counts or a population

    def simulate(self, seed: int, **changes: Any) -> aj.Data:
        data = aj.simulate(self.model, self.truth | changes, **self.design, seed=seed).data
        if not self.missing:
            return data
        is_lost = np.random.default_rng(seed).random(data.values.shape) < self.missing
        return self.hold(np.where(is_lost, np.nan, data.values))

    def hold(self, values: np.ndarray) -> aj.Data:
        """Other readings, by cell, time and channel, as data of this design."""
        channels = dict(zip(self.model.equations.observe, np.moveaxis(values, -1, 0), strict=True))
        return aj.Data(channels, self.design["times"], exposure=self.design.get("exposure"), start=0)

    def list_priors(self) -> dict[str, Any]:
        return {name: self.given[name] if name in self.given else around(x) for name, x in self.truth.items()}

    def fit(self, data: aj.Data, seed: int, **options: Any) -> aj.Fit:
        options = {"search": False, "seed": seed} | self.options | options
        return quietly(aj.fit, self.model, data, self.list_priors(), **options)

    def sample(self, data: aj.Data, seed: int, **options: Any) -> aj.Posterior:
        return quietly(aj.sample, self.model, data, self.list_priors(), seed=seed, check=False, **options)


def around(value: float) -> dist.Distribution:
    return dist.LogNormal(np.log(value), 1.0)


def network(reactions: str, initial: Any = "stationary", **observe: Any) -> aj.Model:
    return aj.Model(aj.ReactionNetwork(reactions), initial=initial, observe=observe)


def design(cells: int, readings: int, **more: Any) -> dict[str, Any]:
    return {"cells": cells, "times": np.arange(1, readings + 1) / 2, **more}


NORMAL = aj.noise.Normal("s")
BIRTH_DEATH = "-> X; c\nX -> ; d*X"
SNAPSHOTS = network(BIRTH_DEATH, y=aj.Snapshot("X", NORMAL))
LOG_NORMAL = network(BIRTH_DEATH, y=aj.Snapshot("X", aj.noise.LogNormal("s")))
COUNTED = network(BIRTH_DEATH, y=aj.Integral("k*X", aj.noise.Poisson()))
BURSTS = network("-> 8 X; c\nX -> ; d*X", y=aj.Snapshot("X", NORMAL))
TRANSLATED = "-> R; c\nR -> ; R\nR -> R + P; b*R\nP -> ; d*P"
TWO_CHANNELS = network(
    TRANSLATED,
    rna=aj.Snapshot("R", aj.noise.Normal(2)),
    protein=aj.Snapshot("P", aj.noise.Normal(4)),
)
DIFFUSION = aj.Model(
    aj.SDE({"X": "-d*X"}, {"X": "sigma"}), initial="stationary", observe={"y": aj.Integral("X", NORMAL)}
)
VARYING = aj.Population(around(20.0), dist.HalfNormal(0.5))
KINDS = {"kind": ["a"] * 5 + ["b"] * 5}

HIGH = Case(SNAPSHOTS, {"c": 100.0, "d": 1.0, "s": 4.0}, design(10, 30), is_hard=False)
LOW = Case(SNAPSHOTS, {"c": 5.0, "d": 1.0, "s": 1.0}, design(10, 30))
PAIRED = Case(TWO_CHANNELS, {"c": 8.0, "b": 2.0, "d": 0.5}, design(10, 30), missing=0.25)
BURSTY = Case(BURSTS, {"c": 0.5, "d": 1.0, "s": 1.0}, design(10, 30), options={"method": aj.LNA(restart=False)})
SOUND = {
    "translation, integrals, 30 cells": Case(
        TRANSLATION, TRANSLATION_TRUTH, TRANSLATION_DESIGN | {"cells": 30}, is_hard=False
    ),
    "100 molecules, snapshots, 10 cells": HIGH,
    "an SDE, integrals, one cell": Case(
        DIFFUSION, {"d": 0.5, "sigma": 2.0, "s": 0.3}, design(1, 200, exposure=0.5), is_hard=False
    ),
    "5 molecules, snapshots, 10 cells": LOW,
    "5 molecules, 3 cells, `pooled=False`": LOW._replace(
        design=design(3, 60), given={"s": 1.0}, options={"pooled": False}
    ),
    "5 molecules, integrals, Poisson noise, two groups": Case(
        COUNTED,
        {"c": 5.0, "d": 1.0, "k": 4.0},
        design(10, 30, exposure=0.5, labels=KINDS),
        {"c": aj.ByGroup(around(5.0), by="kind"), "k": 4.0},
    ),
    "20 molecules, log-normal noise, 100 cells of 4 readings": Case(
        LOG_NORMAL, {"c": 20.0, "d": 1.0, "s": 0.2}, design(100, 4)
    ),
    "8 mRNA, two channels, a quarter missing": PAIRED,
    "bursts, `LNA(restart=False)`": BURSTY,
    "a population, 20 cells of 20 readings": Case(
        SNAPSHOTS, {"c": aj.Population(20.0, 0.3), "d": 1.0, "s": 2.0}, design(20, 20), {"c": VARYING}
    ),
    "a population, log-normal noise, 40 cells of 3 readings": Case(
        LOG_NORMAL, {"c": aj.Population(20.0, 0.3), "d": 1.0, "s": 0.2}, design(40, 3), {"c": VARYING, "d": 1.0}
    ),
}
