"""How often each check is right: its false alarms on sound experiments, and its hits on the fault that it is for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import aggjax as aj
from aggjax.findings.record import KINDS

from .common import table
from .faulty_cases import MISFITS, OTHERS, SAMPLERS, Trial, fix
from .sound_cases import HIGH, LOW, SOUND, design, network

FIRST_SEED = 1000  # the checks and the cases were developed on seeds below 100
OF_MISFIT = {code for code, _ in MISFITS} | {"unmeasured_bias", "method_accuracy", "concentrations"}


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def list_codes(result: Any) -> list[str]:
    """Of its warnings, in their order."""
    codes = dict(zip(result.checks["message"], result.checks["code"], strict=True))
    return [codes[message] for message in result.warnings]


def count_codes(alarms: Sequence[list[str]]) -> str:
    counts = Counter(code for codes in alarms for code in codes)
    return ", ".join(f"`{code}` {counts[code]}" for code in KINDS if code in counts)


def _tabulate_alarms(count: int, **options: Any) -> None:
    def describe(name: str, alarms: list[list[str]]) -> tuple[Any, ...]:
        return name, len(alarms), sum(not OF_MISFIT.isdisjoint(codes) for codes in alarms), count_codes(alarms)

    def rows() -> Iterator[tuple[Any, ...]]:
        found = {}
        for name, case in SOUND.items():
            found[name] = [list_codes(case.fit(case.simulate(seed), seed, **options)) for seed in seeds(count)]
            yield describe(name, found[name])
        hard = [codes for name, case in SOUND.items() if case.is_hard for codes in found[name]]
        yield describe("**Low counts or a population**", hard)
        yield describe("**All**", [codes for alarms in found.values() for codes in alarms])

    table(["Experiment", "Datasets", "Warned of bias or misfit", "All warnings"], rows())


def false_alarms() -> None:
    """Exactly simulated datasets, fitted with the model that made them."""
    _tabulate_alarms(20)


def quick_false_alarms() -> None:
    """Half of the same datasets, with check="quick"."""
    _tabulate_alarms(10, check="quick")


def sampler_false_alarms() -> None:
    """Default runs on 5 molecules, whose posterior is easy."""
    case = fix(LOW, s=1.0)._replace(design=design(10, 10))
    rows = []
    for sampler in ("nuts", "laplace"):
        alarms = [list_codes(case.sample(case.simulate(seed), seed, sampler=sampler)) for seed in seeds(5)]
        rows.append((sampler, len(alarms), sum(map(bool, alarms)), count_codes(alarms)))
    table(["Sampler", "Runs", "Warned", "All warnings"], rows)


def _tabulate_hits(trials: dict[tuple[str, str], Trial], count: int) -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for (code, fault), trial in trials.items():
            alarms = [list_codes(trial(seed)) for seed in seeds(count)]
            hits = sum(code in codes for codes in alarms)
            first = sum(codes[:1] == [code] for codes in alarms)
            yield f"`{code}`", fault, count, hits, first, sum(map(bool, alarms))

    table(["Code", "Fault", "Datasets", "Hits", "As the first warning", "Any warning"], rows())


def misfit_hits() -> None:
    """The checks of the method's bias and the model's fit."""
    _tabulate_hits(MISFITS, 20)


def other_hits() -> None:
    """The checks of the data, the method's settings, the optimum and the sampler."""
    _tabulate_hits(OTHERS | SAMPLERS, 10)


def robust_coverage() -> None:
    """How often 90% intervals hold the mean synthesis rate of 20 cells in which it has a cv of 0.3, fitted as alike.

    The decay is known and the gain is free. So the mean reading, which is linear in the rate, alone determines their
    product, and its true value does not depend on the misfit.
    """
    model = network("-> X; c\nX -> ; X", y=aj.Snapshot("k*X", aj.noise.Normal(4)))
    case = HIGH._replace(model=model, truth={"c": 100.0, "k": 1.0}, design=design(20, 30))
    covered = []
    for seed in seeds(100):
        fit = case.fit(case.simulate(seed, c=aj.Population(100.0, 0.3)), seed, check=False)
        products = [each.derive(product="c*k").loc["product"] for each in (fit, fit.robust())]
        covered.append([abs(row.iloc[0] - 100) < 1.645 * row.iloc[1] for row in products])
    table(["Errors", "Of 100 intervals"], zip(("plain", "`robust()`"), np.sum(covered, axis=0), strict=True))


PARTS = [false_alarms, quick_false_alarms, sampler_false_alarms, misfit_hits, other_hits, robust_coverage]
