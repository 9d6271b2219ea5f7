"""For each check that rests on a judgement, a small experiment with the fault that it is for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

import aggjax as aj

from .sound_cases import HIGH, LOW, NORMAL, PAIRED, TRANSLATED, Case, design, network

Trial = Callable[[int], Any]  # from a seed to a result
Damage = Callable[[np.ndarray, np.random.Generator], None]  # changes readings, by cell, time and channel, in place


def fitted(case: Case, source: Case | None = None, **options: Any) -> Trial:
    return lambda seed: case.fit((source or case).simulate(seed), seed, **options)


def sampled(case: Case, **options: Any) -> Trial:
    return lambda seed: case.sample(case.simulate(seed), seed, **options)


def damaged(case: Case, damage: Damage, **options: Any) -> Trial:
    def trial(seed: int) -> aj.Fit:
        values = np.array(case.simulate(seed).values)
        damage(values, np.random.default_rng(seed))
        return case.fit(case.hold(values), seed, **options)

    return trial


def brighten(count: int, factor: float, cells: int = 10) -> Damage:
    """So many readings, among the first `cells` cells."""

    def damage(values: np.ndarray, rng: np.random.Generator) -> None:
        values[:cells].flat[rng.choice(values[:cells].size, count, replace=False)] *= factor

    return damage


def brighten_frame(values: np.ndarray, rng: np.random.Generator) -> None:
    values[:, rng.integers(values.shape[1])] *= 1.5


def dim(values: np.ndarray, rng: np.random.Generator) -> None:
    values *= 0.8


def drift_together(values: np.ndarray, rng: np.random.Generator) -> None:
    values += 1.5 * np.sin(np.arange(values.shape[1]) + rng.uniform(0, 2 * np.pi))[:, None]


def share_errors(sd: float) -> Damage:
    def damage(values: np.ndarray, rng: np.random.Generator) -> None:
        values += rng.normal(0, sd, (*values.shape[:2], 1))

    return damage


def lose_cell(values: np.ndarray, rng: np.random.Generator) -> None:
    values[0, rng.integers(5, 25) :] = 0


def repeat_frame(values: np.ndarray, rng: np.random.Generator) -> None:
    frame = rng.integers(1, values.shape[1])
    values[:, frame] = values[:, frame - 1]


def level_of(signal: str, truth: dict[str, Any], given: dict[str, Any], cells: int = 1) -> Case:
    """Ten readings of a formula, with noise of sd 1."""
    model = aj.Model(aj.SDE({"X": 0}), initial={"X": 1}, observe={"y": aj.Snapshot(f"X*({signal})", NORMAL)})
    return Case(model, truth | {"s": 1.0}, design(cells, 10), given | {"s": 1.0})


def vary(case: Case, **truth: Any) -> Case:
    return case._replace(truth=case.truth | truth)


def fix(case: Case, **given: Any) -> Case:
    return case._replace(given=case.given | given)


SPARSE = Case(network("-> X; c\nX -> ; 5*X", y=aj.Snapshot("g*X", NORMAL)), {"c": 0.5, "g": 1.0, "s": 0.01}, LOW.design)
RARE = Case(
    network("-> R; c\nR -> ; R\nR -> R + P; b*R\nP -> ; 2*P", y=aj.Snapshot("P", NORMAL)),
    {"c": 0.2, "b": 60.0, "s": 1.0},
    design(20, 60),
)
NOISY_PAIR = Case(
    network(TRANSLATED, rna=aj.Snapshot("R", NORMAL), protein=aj.Snapshot("P", aj.noise.Normal("r"))),
    PAIRED.truth | {"s": 2.0, "r": 4.0},
    PAIRED.design,
)
MISFITS: dict[tuple[str, str], Trial] = {
    ("worst_reading", "one reading 2.5 times too bright"): damaged(HIGH, brighten(1, 2.5)),
    ("worst_reading", "six such readings, in two cells"): damaged(HIGH, brighten(6, 2.5, cells=2)),
    ("worst_reading", 'six 10 times too bright, at 5 molecules, `"quick"`'): damaged(
        LOW, brighten(6, 10), check="quick"
    ),
    ("worst_reading", "the same, with every check"): damaged(LOW, brighten(6, 10)),
    ("cells_independent", "one frame 1.5 times too bright in all cells"): damaged(HIGH, brighten_frame),
    ("cells_independent", "a rhythm in all cells, at 5 molecules"): damaged(LOW, drift_together),
    ("cells_alike", "synthesis varies by 20%, at 100 molecules"): fitted(HIGH, vary(HIGH, c=aj.Population(100.0, 0.2))),
    ("cells_alike", "synthesis varies by 60%, at 5 molecules"): fitted(LOW, vary(LOW, c=aj.Population(5.0, 0.6))),
    ("cells_alike", "the noise varies by 60%"): fitted(HIGH, vary(HIGH, s=aj.Population(10.0, 0.6))),
    ("bias", "a rare mRNA, seen by its protein"): fitted(RARE),
    ("real_spread", "0.1 molecules"): fitted(fix(SPARSE, c=0.5, s=0.01)),
    ("residual_spread", "the noise fixed at a third of its size"): fitted(fix(HIGH, d=1.0, s=4.0), vary(HIGH, s=12.0)),
    ("residual_correlation", "decay fixed at 4 times its rate"): fitted(fix(HIGH, d=4.0, s=4.0), HIGH),
    ("channels_independent", "a shared error of sd 2, in 40 cells"): damaged(
        PAIRED._replace(design=design(40, 30)), share_errors(2)
    ),
    ("channels_independent", "one of sd 5, with the noise levels free"): damaged(NOISY_PAIR, share_errors(5)),
}

DECAY = Case(
    network("-> X; c\nX -> ; X", {"X": 1000}, y=aj.Snapshot("X", aj.noise.Normal(30))),
    {"c": 5.0},
    design(1, 6),
    {"c": dist.Normal(10, 100)},
)
BISTABLE = Case(
    network("-> X; 400 + b*X^4/(2500^4 + X^4)\nX -> ; X", y=aj.Snapshot("X", aj.noise.Normal(5))),
    {"b": 6000.0},
    design(10, 30),
    {"b": dist.LogNormal(8.7, 0.05)},
)
DELAYED = Case(
    aj.Model(
        aj.SDE({"X": "-X - b*delay(X, 8)"}, {"X": 1}), initial="stationary", observe={"y": aj.Snapshot("X", NORMAL)}
    ),
    {"b": 0.9, "s": 0.1},
    design(4, 100),
    {"s": 0.1},
)
CROWDED = Case(network("-> X; c*(1.5 - X)\nX -> ; X", y=aj.Snapshot("X", aj.noise.Normal(1.3))), {"c": 2.0}, LOW.design)
DILUTE = Case(network("X -> ; d*X", {"X": 0.8}, y=aj.Snapshot("X", NORMAL)), {"d": 0.5, "s": 0.003}, design(4, 10))
SMOOTH = aj.Model(aj.SDE({"X": "-d*X"}), initial={"X": 0.8}, observe=DILUTE.model.equations.observe)
GAIN = fix(vary(SPARSE, c=40.0, s=0.15), c=40.0, s=0.15)._replace(design=design(3, 10))
PRODUCT = level_of("a*b", {"a": 2.0, "b": 3.0}, {"a": aj.Free(2), "b": aj.Free(3)})
LEVEL = level_of("a", {"a": 5.0}, {"a": aj.Free(1, 0, 3)})
MIRROR = level_of("a^2", {"a": 2.0}, {"a": aj.Free(1, -np.inf)})
RISE = level_of("a*(1 - exp(-b*t))", {"a": 20.0, "b": 0.2}, {"a": aj.Free(20), "b": aj.Free(0.2)})
ONSET = Case(
    aj.Model(aj.SDE({"X": "200*(t > a) - 20*X"}), initial={"X": 0}, observe={"y": aj.Snapshot("X", NORMAL)}),
    {"a": 2.995, "s": 1.0},
    design(1, 10),
    {"a": aj.Free(2.9, 0, 5), "s": 1.0},
)
FOLDED = level_of(
    "log(a)^2/3",
    {"a": aj.Population(1.65, 1.3)},
    {"a": aj.Population(dist.LogNormal(0.5, 1e-4), 1.31)},
    cells=8,
)

OTHERS: dict[tuple[str, str], Trial] = {
    ("zeros_for_missing", "a lost cell reads 0"): damaged(HIGH, lose_cell, check=False),
    ("repeated_frame", "a frame stored twice"): damaged(HIGH, repeat_frame, check=False),
    ("feasibility_boundary", "a rate near 0, with a normal prior"): fitted(DECAY),
    ("unmeasured_bias", "1 molecule, and a rate that simulated cells make negative"): fitted(CROWDED, vary(LOW, c=1.0)),
    ("stable_states", "a bistable gene"): fitted(BISTABLE, vary(HIGH, c=400.0), check="quick"),
    ("delay_states", "a delay of 16 frames"): fitted(DELAYED),
    ("method_accuracy", "a lattice that ends at the mean"): fitted(GAIN, method=aj.FSP({"X": 8}), check=False),
    ("lattice_peaks", "a gain, where single molecules show"): fitted(GAIN, method=aj.FSP({"X": 30}), check=False),
    ("concentrations", "concentrations as molecules"): fitted(fix(DILUTE, s=0.003), DILUTE._replace(model=SMOOTH)),
    ("on_bound", "a bound that excludes the truth"): fitted(LEVEL, check=False),
    ("unidentifiable", "only a product is seen"): fitted(PRODUCT, check=False),
    ("second_optimum", "only a square is seen"): fitted(MIRROR, search=True, check=False),
    ("not_converged", "readings that only a negative rate would fit"): damaged(DECAY, dim, check=False),
    ("laplace_approximation", "two values fit each cell"): fitted(FOLDED, check=False),
    ("rough_likelihood", "a fast switch just before a reading"): fitted(ONSET, check=False),
    ("skewed_likelihood", "a rise that has not levelled off"): fitted(RISE, check=False),
}

RIDGE = fix(PRODUCT, a=dist.Normal(2, 3), b=dist.Normal(3, 3))
SAMPLERS: dict[tuple[str, str], Trial] = {
    ("r_hat", "a random walk on a curved ridge"): sampled(RIDGE, sampler="mh", draws=200, warmup=100),
    ("effective_sample_size", "the same"): sampled(RIDGE, sampler="mh", draws=200, warmup=100),
    ("pareto_k", '`"laplace"` on that ridge'): sampled(RIDGE, sampler="laplace"),
    ("noisy_acceptance", "10 particles"): sampled(
        fix(LOW, d=1.0, s=1.0)._replace(design=design(2, 15)),
        method=aj.Particle(10),
        sampler="mh",
        target_acceptance=0.5,
        chains=2,
        draws=40,
        warmup=40,
    ),
}
